"""What every request passes through: authorisation, bodies, encodings and errors."""
