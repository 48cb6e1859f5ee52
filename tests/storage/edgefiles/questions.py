"""Files that can be read in two ways: each with flags that its message names, and their graph.

` / ` is a line break. The graphs are in the notation of `reading.graph`.
"""

import gzip

import scipy.sparse

from tests.storage.edgefiles.reading import saved, zipped

RATINGS = "1,2 / 1,3 / 2,3 / 2,1"
APART = "{0}:1~{1}:2 {0}:1~{1}:3 {0}:2~{1}:3 {0}:2~{1}:1".format
VISITS = "user_id,item_id / u1,i1 / u2,i1 / u2,i2"
CYCLE = " / ".join(f"{i} {(i + 1) % 12}" for i in range(12))
RING = " ".join(f"{i}>{(i + 1) % 12}" for i in range(12))
CLOCK = " / ".join(f"1 2 {7 * i}" for i in range(99))
SIGNED = "source,target,rating / a,b,2 / b,c,-1"
# A row's number and its two ends, in enough rows to show a pattern.
LONG = [(i, 20 + i % 6, 20 + (i + 1) % 6) for i in range(12)]
SIX = " ".join(f"{u}>{v}" for _, u, v in LONG)


def rows(pattern):
    return " / ".join(pattern.format(*row) for row in LONG)


FIVE = "1,2,1,1,1 / 1,1,1,1,1 / 1,1,1,1,1 / 1,1,1,1,1 / 1,1,1,1,1"
FULL = " ".join(f"{u}>{v}*{1 + ((u, v) == (0, 1))}" for u in range(5) for v in range(5))
MARKET = "%%MatrixMarket matrix coordinate real general"
RECTANGLE = saved(scipy.sparse.save_npz, scipy.sparse.csr_array([[0, 1, 0], [1, 0, 0]]))

# Tables that need no flag, as text, Parquet, JSON or a DataFrame.
HEADED = [
    *((f"{ends} / 1,2 / 2,1", "1~2") for ends in ("user1,user2", "user_id,friend_id", "u,v")),
    *((f"{ends} / 1,2 / 2,1", "1~2") for ends in ("citing,cited", "employee,manager", "paper,ref")),
    ("user_id,followed_user_id / 1,2 / 2,1", "1~2"),
    ("user,item / 1,10 / 2,10", "1>10 2>10"),
    ("user,item / ann,book / bob,book", "ann>book bob>book"),
    ("to_user,from_user / 1,2", "2>1"),
    ("order_id,account,payee / t1,a,b / t2,b,c", "a>b b>c"),
    ("tail,head / 1,2", "1>2"),
    ("head,relation,tail / a,x,b", "a>b"),
    ("relation,tail,head / 5,1,2", "2>1"),
    ("h,r,t / 11,0,22 / 22,1,33", "11>22 22>33"),
    ("subject,predicate,object,weight / a,x,b,2", "a>b*2"),
    ("gene1,score,gene2,time,kind / 1,0.5,2,7,x", "1>2"),
    ("rating,user,item,time / 5,1,10,7", "1>10"),
    ("a,type,b / 11,7,22 / 22,7,33", "11>22 22>33"),
    ("h,t,r / 1,2,5", "1>2"),
    ("subject,verb,object / ann,met,bob", "ann>bob"),
    ("x,relation,y / 1,7,2", "1>2"),
    ("label,target,source / x,1,2 / y,3,4", "2>1 4>3"),
    ("carrier,dest,origin / SK,OSL,BGO / DY,BGO,OSL", "OSL~BGO"),
    ("source,target,Type / a,b,Undirected", "a~b"),
    ("source,target / 1,2.0 / 2,3.0 / 3,1.0", "1>2 2>3 3>1"),
    ("source,target / 1.0,2 / 2.0,1", "1~2"),
    ("source,target / ann,2.0 / 2,3.0", "ann>2 2>3"),
    ("Var1,Var2,Freq / a,b,2 / b,a,0", "a>b*2"),
    ("X,u,v / 1,5,6 / 2,6,7", "5>6 6>7"),
    ("V1,V2,V3 / a,met,b / b,saw,c", "a>b b>c"),
    ("V1,V2,V3 / a,b,0.5 / b,c,2", "a>b*0.5 b>c*2"),
    ("e1,rel,e2 / ann,met,bob / cy,saw,di", "ann>bob cy>di"),
    ("subj,prop,obj / ann,met,bob", "ann>bob"),
    ("source,target,directed / a,b,false", "a~b"),
    (f"Unnamed: 0,u,v / {' / '.join(reversed(rows('{},{},{}').split(' / ')))}", SIX),
]

REFUSED = [
    # Two kinds of thing
    (f"userId,movieId / {RATINGS}", "--bipartite user,movie", APART("user", "movie")),
    (f"userId,movieId / {RATINGS}", "--same-ids", "1>2 1>3 2>3 2>1"),
    (f"uid,iid / {RATINGS}", "--bipartite user,item", APART("user", "item")),
    (f"u,i / {RATINGS}", "--bipartite user,item", APART("user", "item")),
    (f"User-ID,ISBN / {RATINGS}", "--bipartite user,isbn", APART("user", "isbn")),
    (f"PLAYLISTID,trackid / {RATINGS}", "--bipartite playlist,track", APART("playlist", "track")),
    (f"authors,paper_idx / {RATINGS}", "--bipartite author,paper", APART("author", "paper")),
    (f"user_id:token,item_id:token / {RATINGS}", "--bipartite user,item", APART("user", "item")),
    (
        "user,tag / jazz,rock / ann,jazz",
        "--bipartite user,tag",
        "user:jazz~tag:rock user:ann~tag:jazz",
    ),
    (",user,item / 0,1,2.0 / 1,2,1.0", "--bipartite user,item", "user:1~item:2 user:2~item:1"),
    ("day,rating,movie,user / 2020-01-02,5,1,1", "--bipartite movie,user", "movie:1~user:1"),
    ("user,time,item / 1,99,1", "--bipartite user,item", "user:1~item:1"),
    ("user,item,rating,timestamp / 1,1,5,9", "--bipartite user,item", "user:1~item:1"),
    ("user,item,rating / 1,1,5", "--weight-column 3 + --bipartite user,item", "user:1~item:1*5"),
    ("user,rating,item / 1,5,1", "--unweighted + --bipartite user,item", "user:1~item:1"),
    (f"# userId,movieId / {RATINGS}", "--bipartite user,movie", APART("user", "movie")),
    ("id,user_id,item_id / 7,1,1", "--bipartite user,item", "user:1~item:1"),
    ("% bip unweighted / 1 1", "--bipartite left,right", "left:1~right:1"),
    (f"{MARKET} / 1 2 1 / 1 2 5", "--bipartite user,item", "user:1~item:2*5"),
    (RECTANGLE, "--bipartite user,item", "user:0~item:1 user:1~item:0"),
    ("buyer,podcast_id / 1,1", "--bipartite buyer,podcast", "buyer:1~podcast:1"),
    ("source,target,source_type,target_type / 1,1,a,b", "--bipartite a,b", "a:1~b:1"),
    # Which columns are the ends
    ("drug,target_id,source_id / d1,P1,Bank / d2,P2,Bank", "--source-column 1", "d1>P1 d2>P2"),
    (
        f"tf,target,source / {rows('{1},{0},99')}",
        "--source-column 1",
        " ".join(f"{u}>{i}" for i, u, _ in LONG),
    ),
    (
        "from,to,source,target / a,b,web,0 / b,c,web,1",
        "--source-column 1 --target-column 2",
        "a>b b>c",
    ),
    (
        "person,firm,from,to / ann,acme,1999,2004 / bob,acme,2001,2002",
        "--source-column 1 --target-column 2",
        "ann>acme bob>acme",
    ),
    (
        f"review_id,user_id,shop_id / {rows('9{0},{1},1{2}')}",
        "--source-column 2 --target-column 3 --unweighted",
        SIX.replace(">", ">1"),
    ),
    ("A 1 B / B 2 C", "--unweighted", "A>B B>C"),
    ("  3 A B /   1 B C", "--weight-column 1", "A>B*3 B>C*1"),
    ("11 0.5 22 / 22 1.5 33", "--weight-column 2", "11>22*0.5 22>33*1.5"),
    ("drug,target,source / d1,P1,Bank / d2,P2,Bank", "--source-column 1", "d1>P1 d2>P2"),
    ("drug,target,source / d1,P1,Bank / d2,P2,Bank", "--source-column 3", "Bank>P1 Bank>P2"),
    ("drug,target,source / 1,10,Bank / 2,20,Bank", "--source-column 1", "1>10 2>20"),
    (
        "user,item,source,target / 1,7,web,0 / 2,8,app,1",
        "--source-column 1 --target-column 2",
        "1>7 2>8",
    ),
    (
        "visitor,event,item / 1,view,20 / 2,cart,30",
        "--source-column 1 --target-column 3 --unweighted",
        "1>20 2>30",
    ),
    ("source,tf,target / DB,a,b / DB,b,c", "--source-column 2", "a>b b>c"),
    ("mirna,target,source / m1,P1,A / m2,P2,B", "--source-column 1", "m1>P1 m2>P2"),
    ("n1 met n2 / n3 saw n4", "--source-column 1 --target-column 3", "n1>n2 n3>n4"),
    ("n1 n2 met / n3 n4 saw", "--source-column 1 --target-column 2", "n1>n2 n3>n4"),
    ("src,source,target / x,2,3", "--source-column 2", "2>3"),
    ("from to / 1 5 6 / 2 6 7", "--source-column 2 --target-column 3", "5>6 6>7"),
    ("from to / 1 5 6 / 2 6 7", "--skip-lines 1", "1>5*6 2>6*7"),
    # Weights
    ("1 2 1082040961 / 2 3 1082155839", "--unweighted", "1>2 2>3"),
    ("1 2 1999 / 2 3 2004", "--weight-column 3", "1>2*1999 2>3*2004"),
    (CLOCK, "--unweighted", "1>2"),
    ("from,to,amount / 1,2,5", "--weight-column 3", "1>2*5"),
    (SIGNED, "--weight-column 3 --drop-negative", "a>b*2"),
    (SIGNED, "--unweighted --drop-negative", "a>b"),
    ("1 2 4 / 2 3 -1", "--drop-negative", "1>2*4"),
    ("1 2 4 / 2 3 -1", "--unweighted --drop-negative", "1>2"),
    (f"{MARKET} / 2 2 2 / 1 2 5 / 2 1 -5", "--drop-negative", "1>2*5"),
    ("1 2 1 / 2 3 nan", "--unweighted", "1>2 2>3"),
    (f"{MARKET} / 2 2 1 / 1 2 inf", "--unweighted", "1>2"),
    ("1\t2\t1,250", "--decimal comma", "1>2*1.25"),
    ("1;2;1.250", "--decimal comma", "1>2*1250"),
    # Layouts
    (FIVE, "--layout matrix", FULL),
    ("0,1,0 / 0,0,1 / 1,0,0", "--layout matrix", "0>1 1>2 2>0"),
    ("a,0,1,0 / b,0,0,1 / c,1,0,0", "--layout matrix", "a>b b>c c>a"),
    ("a: b, c / b: c / c:", "--layout adjacency", "a>b a>c b>c"),
    ("0 1 2 / 1 0 3 / 2 3 0", "--layout matrix", "0~1*1 0~2*2 1~2*3"),
    ("0 1 2 / 1 0 3 / 2 3 0", "--layout edges", "0>1*2 1>0*3"),
    (
        "0,2,0,0,0 / 0,0,0,0,3 / 0,0,0,0,0",
        "--layout matrix --bipartite row,column",
        "row:0~column:1*2 row:1~column:4*3",
    ),
    (
        ",x,y,z / a,0,1,0 / b,1,0,0",
        "--layout matrix --bipartite row,column",
        "row:a~column:y row:b~column:x",
    ),
    ("0 1 2 3 4 / 1 2 3 4 0", "--layout edge_index", "0>1 1>2 2>3 3>4 4>0"),
    ("1 2 3 / 2 3 / 3 1", "--layout adjacency", "1>2 1>3 2>3 3>1"),
    ("1 2 3 / 2 3 / 3 1", "--layout edges", "1>2*3 2>3*1 3>1*1"),
    ("[[0, 1, 2, 3], [1, 2, 3, 0]]", "--layout edge_index", "0>1 1>2 2>3 3>0"),
    ("a,b,c / b,c / c", "--layout adjacency", "a>b a>c b>c"),
    ("a b c / b a c / c a b", "--layout adjacency", "a~b a~c b~c"),
    ("1 2 3 4 / 2 1 3 / 1 5", "--layout adjacency", "1~2 1>3 1>4 2>3 1>5"),
    (
        "2 5 6 / 1 5 / 0 / 1 6",
        "--layout counted --bipartite user,item",
        "user:0~item:5 user:0~item:6 user:1~item:5 user:3~item:6",
    ),
    ("2 5 6 / 1 5 / 0", "--layout adjacency", "2>5 2>6 1>5"),
    ("[0, 1, 2, 3] / [1, 2, 3, 0]", "--layout edge_index", "0>1 1>2 2>3 3>0"),
    # Missing ids
    ("buyer,product / c1,p1 / ,p2 / c2,", "--drop-missing", "c1>p1"),
    ("1,2 / 3, / 4,5", "--drop-missing", "1>2 4>5"),
    ('{"from": 1, "to": 2} / {"from": 3}', "--drop-missing", "1>2"),
    # The first lines
    ("person,friend / ann,bob / bob,cy", "--header", "ann>bob bob>cy"),
    ("person,friend / ann,bob / bob,cy", "--no-header", "person>friend ann>bob bob>cy"),
    ("entity,attribute,value / ann,met,bob / bob,saw,cy", "--header", "ann>bob bob>cy"),
    ("from to / to be", "--no-header", "from>to to>be"),
    ("x,y / " + "1,2 / " * 2000 + "2,x", "--no-header", "x>y 1>2 2>x"),
    ("made by,me / source,target / 1,2", "--skip-lines 1", "1>2"),
    ("Links / 1,2 / 2,3", "--skip-lines 1", "1>2 2>3"),
    (f"12 12 / {CYCLE}", "--skip-lines 1", RING),
    (f"12 12 12 / {CYCLE}", "--skip-lines 1", RING),
    # Signs, encodings and archives
    ("a,b,x;y / b,c,x;z", "--delimiter comma", "a>b b>c"),
    ("# links / %C3a\tb / b\tc / c\t%C3a", "--comments '#'", "%C3a>b b>c c>%C3a"),
    ("# links / %C3a\tb / b\tc", "--comments '#%'", "b>c"),
    ("# tags / #go,#c / ann,#c / # more / % x y z", "--comments '# %'", "#go>#c ann>#c"),
    ("# tags / #go #c", "--comments '# '", "#go>#c"),
    ("% made by me / 1,2 / #N/A,3", "--comments '#%'", "1>2"),
    ("x|1 y|2 / x|3 z|4", "--delimiter space", "x|1>y|2 x|3>z|4"),
    ("from,to / #go,#c / ann,#c", "--comments none", "#go>#c ann>#c"),
    ("from,to / #go,#c / ann,bob", "--comments '#'", "ann>bob"),
    ("1,2 / #N/A,3", "--comments '#'", "1>2"),
    ("from,to,type / 1,2,Directed / 2,3,Undirected", "--undirected", "1~2 2~3"),
    ('{"source": 1, "target": 2, "km": 5}', "--weight-column 'km'", "1>2*5"),
]

# Messages that name a flag, and leave its value to the user.
OPEN = [
    ("id,a,b / 1,2,3", "--source-column a --target-column b", "2>3"),
    (",b,2.5 / ,c,3", "--source-column 2 --target-column 3", "b>2.5 c>3"),
    ("from,to\nАня,Оля".encode("cp1251"), "--encoding cp1251", "Аня>Оля"),
    (zipped({"n.csv": "id\n1\n", "d/e.gz": gzip.compress(b"1 2")}), "--member e.gz", "1>2"),
    (
        "time,visitorid,event,itemid,orderid / 9,1,view,7, / 9,2,view,7,",
        "--source-column visitorid --target-column itemid",
        "1>7 2>7",
    ),
    ("from,to,weight,km / 1,2,far,5", "--weight-column km", "1>2*5"),
    ("1=2 / 2=3", "--delimiter =", "1>2 2>3"),
]

# Read in the usual way, with a word about the other: (file, as read, flags, as then read).
WARNED = [
    ("source,target,rating,time / a,b,2,5 / b,c,-1,6", "a>b b>c", "--drop-negative", "a>b"),
    (
        f"farmer_id,crop_id / {RATINGS}",
        "1>2 1>3 2>3 2>1",
        "--bipartite farmer,crop",
        APART("farmer", "crop"),
    ),
    ("from,to,weight,sign / a,b,2,1 / b,c,3,-1", "a>b*2 b>c*3", "--drop-negative", "a>b*2"),
    (
        "a b {'rating': 2} / b c {'rating': -1}",
        "a>b b>c",
        "--weight-column 'rating' --drop-negative",
        "a>b*2",
    ),
    ("user_id,m_id / 1,1", "1>1", "--bipartite user,m", "user:1~m:1"),
    (
        "1 fig 60 / 2 pear 2 / 3 fig 70",
        "1>fig*60 2>pear*2 3>fig*70",
        "--source-column 1 --target-column 3 --unweighted",
        "1>60 2>2 3>70",
    ),
    (
        VISITS,
        "u1>i1 u2>i1 u2>i2",
        "--bipartite user,item",
        "user:u1~item:i1 user:u2~item:i1 user:u2~item:i2",
    ),
    (VISITS, "u1>i1 u2>i1 u2>i2", "--undirected", "u1~i1 u2~i1 u2~i2"),
    (VISITS, "u1>i1 u2>i1 u2>i2", "--directed", "u1>i1 u2>i1 u2>i2"),
    ("receiver,sender / 1,2", "1>2", "--source-column 2 --target-column 1", "2>1"),
    (
        "1300000000 11 22 / 1300000020 22 33",
        "1300000000>11*22 1300000020>22*33",
        "--source-column 2 --target-column 3 --unweighted",
        "11>22 22>33",
    ),
    (f"0,1 / {rows('{1},{2}')}", f"0>1 {SIX}", "--skip-lines 1", SIX),
    ("3 2 / a b / b c", "3>2 a>b b>c", "--skip-lines 1", "a>b b>c"),
    ("u v / A B", "u>v A>B", "--skip-lines 1", "A>B"),
    ("3 2 / 1 2 / 2 3", "3>2 1>2 2>3", "--skip-lines 1", "1>2 2>3"),
    ("3 3 2 / 1 2 5 / 2 3 5", "3>3*2 1>2*5 2>3*5", "--skip-lines 1", "1>2*5 2>3*5"),
    (
        "11 7 22 / 22 7 33",
        "11>7*22 22>7*33",
        "--source-column 1 --target-column 3 --unweighted",
        "11>22 22>33",
    ),
    (
        "1 met 2 / 2 saw 3",
        "1>met*2 2>saw*3",
        "--source-column 1 --target-column 3 --unweighted",
        "1>2 2>3",
    ),
    ("7 8 0 / 8 9 1 / 9 7 2", "8>9*1 9>7*2", "--unweighted", "7>8 8>9 9>7"),
    (
        "source,target,drug / Bank,P1,d1 / Bank,P2,d2",
        "Bank>P1 Bank>P2",
        "--source-column 3",
        "d1>P1 d2>P2",
    ),
]
NOTED = [
    (RATINGS, "1>2 1>3 2>3 2>1", "--bipartite user,item", APART("user", "item")),
    (RATINGS, "1>2 1>3 2>3 2>1", "--same-ids", "1>2 1>3 2>3 2>1"),
    (
        ",0,1 / 0,1,2 / 1,1,3 / 2,2,3 / 3,2,1",
        "1~2 1>3 2>3",
        "--bipartite user,item",
        APART("user", "item"),
    ),
    (f"V1,V2 / {RATINGS}", "1~2 1>3 2>3", "--bipartite user,item", APART("user", "item")),
    ("0,1 / 5,6", "0>1 5>6", "--skip-lines 1", "5>6"),
    (
        "0,5,6 / 1,6,7 / 2,7,5",
        "0>5*6 1>6*7 2>7*5",
        "--source-column 2 --target-column 3 --unweighted",
        "5>6 6>7 7>5",
    ),
    ("5 6 7 / 6 7 5", "5>6*7 6>7*5", "--layout edge_index", "5>6 6>7 7>5"),
    ("1.0 2.0", "1>2", "--text-ids", "1.0>2.0"),
]


def file_of(content):
    return (
        content if isinstance(content, bytes) else f"{content.replace(' / ', chr(10))}\n".encode()
    )
