FROM python:3.12-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/stackppr && /opt/stackppr/bin/pip install --no-cache-dir .

FROM python:3.12-slim
RUN useradd --uid 10001 --no-create-home stackppr \
    && install -d -o stackppr -g stackppr /data /kernels
COPY --from=build /opt/stackppr /opt/stackppr
ENV PATH=/opt/stackppr/bin:$PATH \
    STACKPPR_DATA=/data \
    STACKPPR_KERNEL_CACHE=/kernels \
    STACKPPR_HOST=0.0.0.0 \
    STACKPPR_PORT=8000
USER 10001
# Kernels are compiled for the processor they run on, so at the first start and not here.
VOLUME ["/data", "/kernels"]
EXPOSE 8000
# Kubernetes and Docker links may set STACKPPR_PORT to a URL, which the server ignores too.
HEALTHCHECK --interval=10s --timeout=5s --start-period=300s \
    CMD ["python", "-c", "import http.client as h, os; p = os.getenv('STACKPPR_PORT', ''); a = os.getenv('STACKPPR_HOST') or '0.0.0.0'; c = h.HTTPConnection({'0.0.0.0': '127.0.0.1', '::': '::1'}.get(a, a), int(p) if p.isdigit() else 8000); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["stackppr"]
CMD ["serve"]
