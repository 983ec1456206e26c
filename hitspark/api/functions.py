"""The commands as typed functions and methods. `make commands` writes this file."""

from hitspark.api.distance import distance as _distance
from hitspark.api.embed import embed as _embed
from hitspark.api.evaluate_links import evaluate_links as _evaluate_links
from hitspark.api.expand import expand as _expand
from hitspark.api.explain import explain as _explain
from hitspark.api.fit_links import fit_links as _fit_links
from hitspark.api.hitting_from import hitting_from as _hitting_from
from hitspark.api.hitting_to import hitting_to as _hitting_to
from hitspark.api.info import info as _info
from hitspark.api.label import label as _label
from hitspark.api.moments import moments as _moments
from hitspark.api.neighbors import neighbors as _neighbors
from hitspark.api.pagerank import pagerank as _pagerank
from hitspark.api.predict_links import predict_links as _predict_links
from hitspark.api.prepare import prepare as _prepare
from hitspark.api.recommend import recommend as _recommend
from hitspark.api.score_pairs import score_pairs as _score_pairs
from hitspark.api.screen import screen as _screen
from hitspark.api.similar import similar as _similar
from hitspark.api.walks import walks as _walks
from hitspark.api.wrappers import as_dataframe, as_method, wrap_public_function
from hitspark.engine.results import Result

prepare = wrap_public_function(_prepare)
info = as_dataframe(_info)
hitting_from = as_dataframe(_hitting_from)
hitting_to = as_dataframe(_hitting_to)
neighbors = as_dataframe(_neighbors)
pagerank = as_dataframe(_pagerank)
moments = as_dataframe(_moments)
expand = as_dataframe(_expand)
screen = as_dataframe(_screen)
explain = as_dataframe(_explain)
walks = as_dataframe(_walks)
embed = wrap_public_function(_embed)
distance = as_dataframe(_distance)
label = as_dataframe(_label)
evaluate_links = as_dataframe(_evaluate_links)
predict_links = as_dataframe(_predict_links)
score_pairs = as_dataframe(_score_pairs)
fit_links = wrap_public_function(_fit_links)
recommend = as_dataframe(_recommend)
similar = as_dataframe(_similar)


class GraphMethods:
    """The base of `Graph`, with a method for each command that takes a graph."""

    info = as_method(_info, Result.to_pandas)
    hitting_from = as_method(_hitting_from, Result.to_pandas)
    hitting_to = as_method(_hitting_to, Result.to_pandas)
    neighbors = as_method(_neighbors, Result.to_pandas)
    pagerank = as_method(_pagerank, Result.to_pandas)
    moments = as_method(_moments, Result.to_pandas)
    expand = as_method(_expand, Result.to_pandas)
    screen = as_method(_screen, Result.to_pandas)
    explain = as_method(_explain, Result.to_pandas)
    walks = as_method(_walks, Result.to_pandas)
    embed = as_method(_embed, str)
    label = as_method(_label, Result.to_pandas)
    evaluate_links = as_method(_evaluate_links, Result.to_pandas)
    predict_links = as_method(_predict_links, Result.to_pandas)
    score_pairs = as_method(_score_pairs, Result.to_pandas)
    fit_links = as_method(_fit_links, str)
