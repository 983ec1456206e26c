"""Draw the pictures in docs/pictures, from the sample files and hitspark's results."""

import logging
import os
import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import hitspark
from hitspark.cli.sample_data import ITEMS_BY_CATEGORY, write_samples
from hitspark.filesystem.files import Location

PICTURES = Path(__file__).resolve().parents[1] / "docs/pictures"
BLUE, ORANGE, GRAY, LIGHT_GRAY = "#7db4f5", "#f5a54a", "#b9b9b9", "#ececec"
FRIEND_POSITIONS = {
    "leaf": (0, 1.6),
    "ann": (1, 1),
    "cy": (0.2, 0),
    "bob": (1.6, -0.1),
    "hub": (2.6, 1),
}
FRIEND_POSITIONS |= {"dee": (2.6, 2.2), "eve": (3.7, 1.8), "fay": (3.9, 0.6), "gus": (3.1, -0.2)}


def save_figure(figure, name):
    figure.savefig(PICTURES / f"{name}.png", dpi=110)


def draw_graph(axes, graph, positions, colors, labels, size, font_size=9):
    """Draw `graph`, with the vertices in `labels` enlarged and on top, as are their edges."""
    unlabeled = [vertex for vertex in graph if vertex not in labels]
    nx.draw_networkx_edges(graph, positions, edge_color="#d4d4d4", width=0.6, ax=axes)
    nx.draw_networkx_edges(graph.subgraph(labels), positions, edge_color="#808080", ax=axes)
    for vertices, area in ((unlabeled, size / 25), (list(labels), size)):
        vertex_colors = [colors.get(vertex, LIGHT_GRAY) for vertex in vertices]
        nx.draw_networkx_nodes(
            graph,
            positions,
            vertices,
            area,
            vertex_colors,
            edgecolors=GRAY,
            linewidths=0.5,
            ax=axes,
        )
    nx.draw_networkx_labels(graph, positions, labels, font_size=font_size, ax=axes)
    axes.margins(0.08)
    axes.axis("off")


def draw_cosette():
    graph = nx.from_pandas_edgelist(pd.read_csv("les_miserables.csv", comment="#"), edge_attr=True)
    rows = hitspark.load_graph(graph).neighbors(query="Cosette", top=3)
    neighborhood = nx.ego_graph(graph, "Cosette", 2)
    labels = {r.neighbor: f"{r.neighbor}\n{r.distance:.1f}" for r in rows.itertuples()}
    fixed = dict(
        zip(["Cosette", *labels], [(0, 0), (1, -0.2), (-0.8, -0.4), (0.3, 1.5)], strict=True)
    )
    positions = nx.spring_layout(neighborhood, 0.55, fixed, list(fixed), weight=None, seed=3)
    figure = Figure((7.5, 3.6), layout="constrained")
    colors = dict.fromkeys(labels, BLUE) | {"Cosette": ORANGE}
    draw_graph(
        figure.subplots(), neighborhood, positions, colors, labels | {"Cosette": "Cosette"}, 1700, 8
    )
    save_figure(figure, "cosette")


def draw_measures():
    graph = nx.from_pandas_edgelist(pd.read_csv("friends.csv"), "src", "dst")
    loaded_graph, values_by_title = hitspark.load_graph(graph), {}
    titles = {
        "from": "from: steps from ann",
        "to": "to: steps to ann",
        "commute": "commute: there and back",
    }
    for measure, title in titles.items():
        rows = loaded_graph.neighbors(query="ann", measure=measure)
        values_by_title[title] = {r.neighbor: f"{r.distance:.1f}" for r in rows.itertuples()}
    rows = loaded_graph.pagerank(source="ann").query("target != 'ann'")
    values_by_title["PageRank: share of the time"] = {
        r.target: f"{r.pagerank:.2f}" for r in rows.itertuples()
    }
    figure = Figure((8.5, 6), layout="constrained")
    for axes, (title, values) in zip(
        figure.subplots(2, 2).flat, values_by_title.items(), strict=True
    ):
        labels = {vertex: f"{vertex}\n{value}" for vertex, value in values.items()} | {"ann": "ann"}
        draw_graph(
            axes, graph, FRIEND_POSITIONS, {"ann": ORANGE, next(iter(values)): BLUE}, labels, 1000
        )
        axes.set_title(title)
    save_figure(figure, "measures")

    figure, horizons = Figure((7, 3.8), layout="constrained"), range(2, 41)
    axes = figure.subplots()
    times = pd.DataFrame(
        [
            loaded_graph.neighbors(query="ann", measure="from", horizon=t)
            .set_index("neighbor")
            .distance
            for t in horizons
        ],
        horizons,
    )
    axes.plot(horizons, horizons, ":", color=GRAY, label="never reached")
    for vertex in ("leaf", "dee", "bob", "hub"):
        axes.plot(times[vertex], label=vertex)
    axes.set(xlabel="horizon (steps)", ylabel="hitting time from ann (steps)", ylim=(0, 22))
    axes.legend()
    save_figure(figure, "horizon")


def draw_shop():
    orders = pd.read_csv("orders.csv")
    loaded_graph = hitspark.load_graph(orders, bipartite=True, undirected=True, time="date")
    bought = set(orders.item[orders.user == 7])
    recommended = loaded_graph.predict_links(query="user:7", top=3).neighbor.str.removeprefix(
        "item:"
    )
    correlations = pd.crosstab(orders.user, orders.item).clip(upper=1).corr()
    graph = nx.from_pandas_adjacency(
        correlations.where((correlations > 0.2) & (correlations < 1), 0)
    )
    positions = {
        item: np.array(
            [
                3 * (index % 3) + np.cos(item_index * np.pi / 4),
                -2.8 * (index // 3) + np.sin(item_index * np.pi / 4),
            ]
        )
        for index, items in enumerate(ITEMS_BY_CATEGORY.values())
        for item_index, item in enumerate(items.split())
    }
    positions |= {
        item: (2 * index, -4.7) for index, item in enumerate(sorted(set(graph) - set(positions)))
    }
    figure = Figure((9, 6), layout="constrained")
    colors = dict.fromkeys(bought, ORANGE) | dict.fromkeys(recommended, BLUE)
    draw_graph(figure.subplots(), graph, positions, colors, {item: item for item in graph}, 650, 8)
    save_figure(figure, "shop")


def draw_recall():
    options = {"time": "time", "weight": "event", "weight_map": {"view": 1, "cart": 2, "buy": 4}}
    visits = hitspark.load_graph("visits.csv", bipartite=True, undirected=True, **options)
    measure_names = "learned", "rp3beta", "trending"
    visits.evaluate_links(
        next=True, top=3, measures=measure_names, plot=PICTURES / "recall.png", overwrite=True
    )


def draw_ring():
    graph = nx.from_pandas_edgelist(pd.read_csv("payments.csv"), "from_account", "to_account")
    seeds = pd.read_csv("known_bad.txt").id.tolist()
    rows = hitspark.load_graph(graph).expand(seeds=seeds)
    group = [*seeds, *rows.vertex[rows.member]]
    neighborhood = nx.Graph(sorted(map(sorted, graph.edges(group))))
    inner = nx.circular_layout(group)
    positions = nx.spring_layout(neighborhood, 0.9, inner, group, seed=1)
    for vertex in set(neighborhood) - set(group):
        positions[vertex] *= 1.7 / np.linalg.norm(positions[vertex])
    figure = Figure((7, 5), layout="constrained")
    colors = dict.fromkeys(group, BLUE) | dict.fromkeys(seeds, ORANGE)
    draw_graph(
        figure.subplots(),
        neighborhood,
        positions,
        colors,
        {vertex: vertex for vertex in group},
        700,
        8,
    )
    save_figure(figure, "ring")


def draw_case():
    payments = hitspark.Relation("payments.csv", "account", "account", reading={"time": "date"})
    logins = hitspark.Relation("logins.csv", "account", "device", reading={"time": "seen"})
    bank = hitspark.load_graph([payments, logins])
    options = {"query": "A539", "seeds": "bans.csv", "any_order": True, "top": 3}
    bank.explain(**options, plot=PICTURES / "case.png", overwrite=True)
    money = hitspark.load_graph("payments.csv", weight="amount", time="date")
    money_options = {"query": "A582", "seeds": "known_bad.txt", "top": 3}
    money.explain(**money_options, plot=PICTURES / "money.png", overwrite=True)


def draw_nightly():
    steps = {"the day's\nedges": (0, 0), "prepare": (1, 0), "neighbors": (2, 0.8), "expand": (2, 0)}
    steps |= {"embed": (2, -0.8), "publish": (3, 0)}
    names, figure = list(steps), Figure((7, 2.4), layout="constrained")
    axes = figure.subplots()
    for name, position in steps.items():
        box = {
            "boxstyle": "round,pad=0.6",
            "fc": LIGHT_GRAY if name in (names[0], "publish") else BLUE,
            "ec": GRAY,
        }
        axes.text(*position, name, ha="center", va="center", bbox=box)
    for start, end in [(0, 1), (1, 2), (1, 3), (1, 4), (2, 5), (3, 5), (4, 5)]:
        (x, y), (to_x, to_y) = steps[names[start]], steps[names[end]]
        axes.annotate("", (to_x - 0.27, to_y), (x + 0.27, y), arrowprops={"arrowstyle": "->"})
    axes.set(xlim=(-0.4, 3.4), ylim=(-1.2, 1.2))
    axes.axis("off")
    save_figure(figure, "nightly")


def draw_effects():
    states = {
        "session": "visitor",
        "state": "channel",
        "start_state": "start",
        "end_state": "leave",
    }
    hitspark.load_graph("clicks.csv", time="time", **states).compute_attribution(
        source="start", target="purchase", plot=PICTURES / "effects.png", overwrite=True
    )


if __name__ == "__main__":
    logging.getLogger("hitspark").setLevel(logging.ERROR)
    PICTURES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as directory:
        write_samples(Location.from_path(directory))
        os.chdir(directory)
        for draw_picture in (
            draw_cosette,
            draw_measures,
            draw_shop,
            draw_recall,
            draw_ring,
            draw_case,
            draw_nightly,
            draw_effects,
        ):
            draw_picture()
