"""Selection of endpoint columns by name, with headers from public data sets and exports."""

import random

import pandas as pd
import pytest

import hitspark
from hitspark import InputError
from hitspark.io.options import ReadOptions
from hitspark.io.roles import EDGE_ROLES, LABEL_ROLES, VERTEX_ROLES
from hitspark.io.schema.column_mapping import choose_columns
from tests.support.stores import read_file_rows
from tests.support.warning_codes import get_warnings


def select_columns(header, roles=EDGE_ROLES, **options):
    """Return the name of the column that `choose_columns` selects for each of `roles`."""
    names = header.replace("*", "").replace("^", "").split(",")
    column_mapping = choose_columns("t", names, len(names), roles, ReadOptions(**options))
    return [column_mapping.get_name(role) for role in roles]


def get_marked_columns(header):
    """Return the expected source and target columns, which `header` prefixes with * and ^."""
    return [next(name[1:] for name in header.split(",") if name[0] == mark) for mark in "*^"]


NAMED_PAIR_HEADERS = [
    "token_address,*from_address,^to_address,value,block_number",
    "step,type,amount,*nameOrig,oldbalanceOrg,newbalanceOrig,^nameDest,oldbalanceDest,newbalanceDest",
    "ride_id,started_at,start_station_name,*start_station_id,end_station_name,^end_station_id,start_lat,end_lat",
    "YEAR,CARRIER,*ORIGIN,ORIGIN_CITY_NAME,ORIGIN_AIRPORT_ID,^DEST,DEST_CITY_NAME,DEST_AIRPORT_ID",
    "VendorID,tpep_pickup_datetime,tpep_dropoff_datetime,*PULocationID,^DOLocationID",
    "Flow ID,*Source IP,Source Port,^Destination IP,Destination Port",
    "proto,*srcip,sport,^dstip,dsport",
    "ts,uid,*id.orig_h,id.orig_p,^id.resp_h,id.resp_p",
    "TX_ID,*SENDER_ACCOUNT_ID,^RECEIVER_ACCOUNT_ID,TX_AMOUNT",
    "id,*sender_id,^receiver_id,origin_country,destination_country",
    "Timestamp,From Bank,*Account,To Bank,^Account.1,Amount",
    "flight,carrier,*origin_city,^destination_city",
    "*user_id,^item_id,source",
    "target,*userId,^movieId,rating",
    "*user_id,^item_id,tag1,tag2,start,end",
    "overall,*reviewerID,^asin,reviewerName",
    "source,*sender,^receiver",
    "*source,^target,source_type,target_type,start,end",
    "*src,^dst,from,to",
    "pmid,*gene1,^gene2,score",
    "label,score,*user_id_1,^user_id_2",
    "*:START_ID(Person),since:int,^:END_ID(Person),:TYPE",
    "role,*personId:START_ID,^movieId:END_ID",
    "~id,~label,*~from,^~to",
    "rating:float,*user_id:token,^item_id:token",
    "*from_user,item_id,^to_user",
]
POSITIONAL_HEADERS = [
    "*a,^b,score1,score2",
    "*user_id,timestamp,^page",
    "*cited,^citing",
    "*user,^target,kind",
    "*sender,kind,^target",
    "*seller,^buyer",
    "*product,^customer,quantity",
    "^friend,*source",
]


AMBIGUOUS_HEADERS = [
    "source,*origin,^destination",
    "*author,^paper,tag1,tag2",
    "*author,^paper,start_page,end_page",
    "*port,^ship,tons",
    "*_c0,^_c1,_c2",
    "*user_id,^track_id,artist_id",
    "*x,^y,col1,col2,col3",
    "*author,^coauthor,src_community,dst_community",
]


@pytest.mark.parametrize("header", AMBIGUOUS_HEADERS)
def test_ambiguous_header_requires_column_options(header):
    src, dst = get_marked_columns(header)
    with pytest.raises(InputError, match=f"could be .*('{src}'|'{dst}').*; choose with (src|dst)"):
        select_columns(header)
    assert select_columns(header, src=src, dst=dst) == [src, dst]


@pytest.mark.parametrize("header", NAMED_PAIR_HEADERS + POSITIONAL_HEADERS)
def test_header_determines_endpoint_columns(header):
    assert select_columns(header) == get_marked_columns(header)


@pytest.mark.parametrize(
    "header", [header for header in NAMED_PAIR_HEADERS if "gene" not in header]
)
def test_named_endpoints_are_detected_in_any_column_order(header, tmp_path):
    names = header.split(",")
    random.Random(0).shuffle(names)
    row = [{"*": "ann", "^": "bob"}.get(name[0], "x") for name in names]
    lines = ",".join(name.lstrip("*^") for name in names), ",".join(row)
    (tmp_path / "t.csv").write_text("\n".join(lines))
    assert read_file_rows(tmp_path / "t.csv") == [("ann", "bob")]


@pytest.mark.parametrize(
    "header",
    [
        "from,to,sender,receiver",
        "user_id,item_id,source,target",
        "from_account_id,to_account_id,from_bank_id,to_bank_id",
        "drug,protein,target",
        "user_id,page,target",
        "user_id,source,page",
    ],
)
def test_conflicting_endpoint_names_are_rejected(header):
    with pytest.raises(InputError, match="with src and dst"):
        select_columns(header)


def test_time_column_is_not_used_as_missing_endpoint():
    with pytest.raises(InputError, match=r"only column 'day' could be the src.*choose with src"):
        select_columns("day,target,weight")
    assert select_columns("day,target,weight", src="day") == ["day", "target"]


def test_explicit_src_selects_matching_dst():
    assert select_columns("from,to,sender,receiver", src="sender") == ["sender", "receiver"]


@pytest.mark.parametrize(
    "header",
    [
        "*id,^target",
        "*node,name,^ml_target",
        "*target,^dept",
        "*account,^target",
        "*node,name,^dept",
    ],
)
def test_header_determines_label_columns(header):
    assert select_columns(header, LABEL_ROLES) == get_marked_columns(header)


def test_list_columns_are_selected_by_header_or_option():
    assert select_columns("score,user_id", VERTEX_ROLES) == ["user_id"]
    with pytest.raises(InputError, match="'user_id', or 'source'; choose with id_column"):
        select_columns("user_id,source", VERTEX_ROLES)
    with pytest.raises(InputError, match="choose with id_column and label_column"):
        select_columns("id,name,dept,floor", LABEL_ROLES)
    assert select_columns("id,name,dept,floor", LABEL_ROLES, id_column="name", label_column=4) == [
        "name",
        "floor",
    ]


def test_info_reports_endpoints_and_rejects_overlapping_user_and_item_ids(command, tmp_path):
    (path := tmp_path / "r.csv").write_text("rating,userId,movieId\n5,1,2\n3,2,1\n")
    exit_code, _, stderr = command("info", path)
    assert exit_code == 2
    assert "to keep them apart, add --bipartite" in stderr
    _, stdout, stderr = command("info", path, "--bipartite")
    assert "the source and target columns are column 'userId' and column 'movieId'" in stderr
    assert stdout.split()[:2] == ["vertices", "4"]
    assert command("info", path, "--src", 2, "--dst", 3)[1].split()[:2] == ["vertices", "2"]
    path.write_text("userId,movieId\n1,20\n2,10\n")
    assert command("info", path)[1].split()[:2] == ["vertices", "4"]


def test_ambiguous_python_arguments_log_warnings(caplog):
    edges = pd.DataFrame([(1, 2, 2), (2, 3, 5), (3, 4, 1), (4, 1, 1)])
    graph = hitspark.load_graph(edges, weight=2)
    assert "weight took 2 as a position, which is the column named '1'" in caplog.text
    graph.pagerank(sources=edges[edges[2] == 1][0].rename("id"))
    assert not get_warnings(caplog, "series-as-ids")
    graph.pagerank(sources=pd.Series({1: 3, 4: 1}), as_set=True)
    assert "pass a dict" in caplog.text
