"""This module tells what a column holds from its name.

Names are compared in lower case, with everything but letters and digits removed.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal


def _end(words: str, number: str) -> re.Pattern[str]:
    """Make a pattern for an endpoint's name, such as `source_id` or `node1`."""
    node = "(?:node|vertex|id)"
    return re.compile(rf"{node}?(?:{words})(?:node|vertex)?(?:id|name)?|{node}(?:{number})(?:id)?")


# Earlier pairs win.
_ENDS = [
    (_end("source|src", "1|a"), _end("target|tgt|trg|dst|dest|destination", "2|b")),
    (_end("from|origin|source", "1"), _end("to|dest|destination|sink", "2")),
    (re.compile("start(?:id|node)"), re.compile("end(?:id|node)")),
    (re.compile("quelle|von|origen|source"), re.compile("ziel|nach|destino|cible")),
]
# These count only beside a relation: in graph theory, an arc runs from its tail to its head.
TRIPLE = (
    re.compile("(?:h|head|s|subj?|subject)(?:entity|node)?(?:id|name|label)?"),
    re.compile("(?:t|tail|o|obj|object)(?:entity|node)?(?:id|name|label)?"),
)
# Two names that differ in such a pair of words, as from_user and to_user do.
_DIRECTED_PAIRS = {("from", "to"), ("source", "target"), ("src", "dst"), ("source", "destination")}
_PAIRS = {*_DIRECTED_PAIRS, ("1", "2"), ("0", "1"), ("a", "b"), ("x", "y")}
# Parts that suggest a direction, though users draw such edges either way.
_ACTOR = re.compile("sender|citing|follower|caller|payer|start")
_ACTED_ON = re.compile("receiver|recipient|cited|followee|followed|callee|payee|end")

WEIGHTS = [
    re.compile(r"(?:edge)?weights?(?:int|long|float|double)?|gewicht|poids|peso"),
    re.compile(r"w|wt|value|count|strength"),
]
TIME = re.compile(
    r".*(?:time|timestamp|date|year)|time.*|ts|t|day|epoch|(?:created|updated)(?:at)?"
)
NEVER_WEIGHT = re.compile(rf"{TIME.pattern}|(?:edge|row)?(?:id|key|index|label|type)|unnamed0")
SIGNED = re.compile(
    r".*(?:ratings?|score|sign|sentiment|polarity|trust|vote|correlation)(?:float)?"
    r"|rate|stars|corr?|feedback|opinion|preference|effect"
)
RELATION = re.compile(
    r"r|p|(?:rel|relation|relationship|pred|predicate|interaction|verb)(?:id|name|type)?|(?:meta)?edge(?:type)?"
)
FREE_TEXT = re.compile(r"(?:edge)?name|notes?|comments?|description|text|title|kind")
# What R, pandas, Spark and others call columns that were given no names.
DEFAULT = re.compile(r"(?:v|x|var|col|column|c|field)?\d+")
ROW_INDEX = re.compile(r"unnamed0\d*|index|idx|level0|row(?:id|name|names|number)?")
NODE_ID = re.compile(r"(?:node|vertex)?id|node|vertex")
LABEL = re.compile(r"labels?")
# Values, not names: the relations of Cytoscape, RDF, WordNet and Freebase, and common verbs.
RELATION_VALUE = re.compile(
    r"(?i)pp|pd|pr|rc|cr|gl|pm|mp|_[a-z][a-z_]*|/\w+/\w+/\S+|(?:rdfs?|owl|skos|foaf|wdt):\w+"
    r"|isa|(?:is|has)[_ -]\w.*|\w+[_ -](?:of|to|in|by|with|on|at|for)|[-+]|--|-+[>|]|=>|<->"
    r"|(?-i:[a-z]+(?:Of|To|In|By|With)|(?:is|has)[A-Z]\w+)"
    r"|(?:like|know|follow|cite|treat|cause|bind|inhibit|activate|regulate|contain|interact)s"
)

_FILLER = re.compile("ids?|idx|index|key|no|nr|num|number|code|name|raw|org|node|vertex|[0-9]+")
_PEOPLE = """user usr uid customer cust client consumer shopper visitor guest member person people
    account profile author actor actress director student pupil learner teacher reviewer rater
    critic reader viewer listener subscriber patient player voter donor investor inventor developer
    contributor editor employee worker candidate applicant passenger researcher buyer
    purchaser seller driver rider usuario cliente kunde benutzer nutzer utilisateur 用户"""
# Each group is one kind of thing, under the names that may stand at both ends of an edge.
_GROUPS = """
    item,iid,product,prod,sku,asin,good,part,stock,producto,produkt,produit,artikel,商品,物品
    movie,film,title,video,show,anime,pelicula podcast,episode content offer,coupon,promotion
    book,isbn song,track,music artist,band album playlist game app joke recipe ingredient
    paper,article,publication,doc,document,page,url,passage,chunk,news,pmid,doi,story
    post,tweet,comment,message,thread,question,answer photo,image,pin board review ad,campaign
    word,term,token,keyword,phrase tag,hashtag topic,category,genre,class,subject entity,concept
    query session basket,cart,order,invoice,transaction,receipt course,lesson,exercise,problem
    school,university,institution,affiliation company,firm,employer,organization,brand
    business,store,shop,merchant,vendor,restaurant,hotel,listing job,occupation skill
    venue,location,loc,place,poi city,town country journal,conference patent fund bill
    group,community,team,club,forum,subreddit,channel,committee,department event,meeting
    project,repo,repository,package task file device ip card doctor,physician hospital
    drug,compound,chemical gene,protein disease,diagnosis,phenotype symptom pathway
    plant pollinator species site feature car,vehicle route building wine beer food
    hobby,interest badge,award activity language library service bookmark"""
_THINGS = {word: group for group in _GROUPS.split() for word in group.split(",")}
_KINDS = _THINGS | dict.fromkeys(_PEOPLE.split(), "people")
# A part that a node plays, which leaves its kind open.
_ROLES = re.compile(
    r".|var|col|column|source|src|target|tgt|dst|dest|destination|origin|from|to|start|end|head"
    r"|tail|left|right|first|second|other|next|prev|previous|parent|child|friend|neighbou?r|peer"
    r"|contact|partner|ego|alter|manager|boss|supervisor|mentor|sender|receiver|recipient|winner"
    r"|loser|link|ref|reference|citation|dependency|similar|object|(?:follow|call|trust)[eo]r"
    r"|\w{3,}(?:ee|ed)|(?:follow|cit|link|call|referr|referenc|send|receiv|incom|outgo)ing"
)


def key(name: str) -> str:
    """Return a name in the form that is compared: in lower case, with only letters and digits."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def fits(name: str, *patterns: re.Pattern[str]) -> bool:
    """Tell whether a name matches any of the patterns."""
    return any(pattern.fullmatch(key(name)) for pattern in patterns)


def find(names: Sequence[str], pattern: re.Pattern[str]) -> list[int]:
    """Return the positions of the names that match a pattern."""
    return [position for position, name in enumerate(names) if fits(name, pattern)]


def is_known(name: str) -> bool:
    """Tell whether a name is that of a weight, or of what is never one, such as a time."""
    return fits(name, *WEIGHTS, NEVER_WEIGHT)


def is_measure(name: str) -> bool:
    """Tell whether a name is that of a weight, a rating, a time or another attribute of an edge."""
    return is_known(name) or fits(name, SIGNED)


def is_name(column: str | None) -> bool:
    """Tell whether a flag gives its column by name rather than by number."""
    return column is not None and not re.fullmatch(r"[0-9]{1,9}", str(column))


def known_ends(names: Sequence[str]) -> tuple[list[int], list[int]]:
    """Return the positions of the columns named as sources, and of those named as targets."""
    related = any(fits(name, RELATION) or key(name) in ("prop", "property") for name in names)
    for source, target in [*_ENDS, TRIPLE] if related else _ENDS:
        if all(found := (find(names, source), find(names, target))):
            return found
    return [], []


def node_ids(names: Sequence[str]) -> list[int]:
    """Return the positions of the columns named as nodes' ids, including Neo4j's `personId:ID`."""
    marked = [position for position, name in enumerate(names) if re.search(r":ID(\(.*\))?$", name)]
    return marked or find(names, NODE_ID)


def label_separator(name: str) -> str | None:
    """Return the sign between the labels in one cell, if a column's name is known to imply one."""
    if name.endswith(":LABEL"):  # Neo4j
        return ";"
    return "|" if re.fullmatch("genres?", key(name)) else None  # MovieLens


def pair_order(first: str, second: str) -> int:
    """Tell whether two names form a pair of endpoints, and in which order.

    The result is 1 for `gene1` and `gene2`, −1 for `to_user` and `from_user`, and 0 for no pair.
    """
    one, other = _words(first), _words(second)
    differing = [pair for pair in zip(one, other, strict=False) if pair[0] != pair[1]]
    if len(one) != len(other) or len(one) < 2 or len(differing) != 1 or is_known(first):
        return 0
    return -1 if differing[0][::-1] in _DIRECTED_PAIRS else int(differing[0] in _PAIRS)


def run_backwards(first: str, second: str) -> bool:
    """Tell whether two names suggest a target and then a source, like `receiver` and `sender`."""
    return any(map(_ACTED_ON.fullmatch, _words(first))) and any(
        map(_ACTOR.fullmatch, _words(second))
    )


def is_entity(name: str) -> bool:
    """Tell whether a name is that of a kind of thing, such as `movie`, or of its ids."""
    noun = _noun(name)
    return bool(_KINDS.get(noun) or (noun and _words(name)[-1] == "id" and not is_known(name)))


def kinds_differ(source: str, target: str) -> Literal["yes", "maybe", "no"]:
    """Tell whether two columns hold different kinds of thing, as `user` and `movie` do."""
    one, other = _noun(source), _noun(target)
    groups = _KINDS.get(one), _KINDS.get(other)
    if (one, other) == ("u", "i") or (all(groups) and groups[0] != groups[1]):
        return "yes"
    if other == "target" and one in _THINGS:  # as of a drug
        return "maybe"
    if groups[0] == "people" and (other == "object" or (len(other) == 1 and other != one[0])):
        return "maybe"
    roles = any(_ROLES.fullmatch(noun) and not _KINDS.get(noun) for noun in (one, other))
    alike = one in other or other in one or (one in _THINGS and groups[0] == groups[1])
    return "no" if roles or alike else "maybe"


def suggested_kinds(source: str, target: str) -> str:
    """Return a value for --bipartite that suits the names of the two columns."""
    short = {"u": "user", "uid": "user", "i": "item", "iid": "item"}
    return ",".join(short.get(noun, noun) for noun in map(_noun, (source, target)))


def which_kind(name: str, kinds: tuple[str, str]) -> int | None:
    """Return 0 or 1 for the kind that a column's name refers to, or None if it is unclear."""
    noun = _noun(name)
    nouns = [_noun(kind) for kind in kinds]
    for found in (
        [bool(noun) and noun == each for each in nouns],
        [bool(_KINDS.get(noun)) and _KINDS.get(noun) == _KINDS.get(each) for each in nouns],
        [noun in _THINGS and each == "item" for each in nouns],
    ):
        if sum(found) == 1:
            return found.index(True)
    return None


def _words(name: str) -> list[str]:
    name = re.sub(r":token$", "", name)  # RecBole gives each column a type
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _noun(name: str) -> str:
    """Return the noun in a name: `movie` for `movieId`, `MOVIE_ID`, `movies` or `rated_movie`."""
    words = [word for word in _words(name) if not _FILLER.fullmatch(word)]
    for word in reversed(words):
        for form in (word, re.sub("(?:id|idx|name|no|code)s?$", "", word), word.removesuffix("s")):
            if _KINDS.get(form):
                return form
    return re.sub(r"(?<=\w{3})id$", "", words[-1]) if words else ""
