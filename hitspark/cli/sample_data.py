"""The sample files of the guides. All but Les Misérables are synthetic, with fixed seeds."""

import random
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from importlib import resources

from hitspark.errors import InputError
from hitspark.filesystem.files import Location

EXAMPLE_GRAPH_FILE = resources.files("hitspark") / "data" / "les_miserables.csv"
ITEMS_BY_CATEGORY = {
    "camping": "tent stove lantern sleeping-bag compass backpack flask hammock",
    "baking": "flour whisk yeast loaf-tin scales rolling-pin apron sieve",
    "cycling": "helmet pump bike-lock saddle inner-tube bell pannier chain-oil",
    "gardening": "trowel seeds gloves hose compost shears rake planter",
    "painting": "brushes canvas easel palette oils varnish charcoal sketchbook",
    "music": "strings capo tuner metronome plectrum strap songbook amplifier",
}
_COMMON_ITEMS = ["batteries", "gift-card", "tape", "candles"]
_FRIEND_EDGES = (
    "ann,leaf ann,bob ann,cy bob,cy ann,hub bob,hub cy,hub "
    "hub,dee hub,eve hub,fay hub,gus dee,eve fay,gus"
)
_USER_COUNT = 400
_VISIT_COUNT = 1500
_ACCOUNT_COUNT = 900
_SHOP_COUNT = 25
_RING_SIZES = (14, 18, 10)  # accounts in each fraud ring
_SOLO_FRAUD_COUNT = 30  # fraudulent accounts outside the rings
_FRAUD_DEVICE_COUNT = 12  # devices that the fraudulent accounts share
_JOURNEY_COUNT = 2000
# The equally likely next events of a marketing journey. None ends it.
_NEXT_EVENTS: dict[str, list[str | None]] = {
    "display": ["display", "search", "search", "social", None, None, None, None],
    "social": ["search", "search", "email", "social", None, None, None, "purchase"],
    "search": ["email", "search", "purchase", "purchase", None, None, None],
    "email": ["purchase", "purchase", "search", None, None],
    "purchase": [None],
}
_FIRST_DAY = date(2026, 1, 1)
_DAY_COUNT = 90


class _PortableRandom(random.Random):
    """A generator that uses only `random()`, whose stream is stable across Python versions."""

    def draw_integer(self, count: int) -> int:
        """Return a uniform integer in [0, `count`)."""
        return int(self.random() * count)

    def choose_item[T](self, items: Sequence[T], skew: float = 1) -> T:
        """Return a random element of `items`. A `skew` above 1 favors the first ones."""
        return items[int(self.random() ** skew * len(items))]


def write_samples(directory: Location) -> list[str]:
    """Write the sample files to `directory`, and return their names.

    Raise InputError, before writing any, if one exists with different content.
    """
    files = {
        EXAMPLE_GRAPH_FILE.name: EXAMPLE_GRAPH_FILE.read_text("utf-8"),
        "friends.csv": _format_csv("src,dst", _FRIEND_EDGES.split()),
    }
    files |= _generate_orders() | _generate_visits() | _generate_payments() | _generate_clicks()
    for name in files:
        file = directory / name
        if file.exists():
            with file.open() as stream:
                if stream.read() != files[name].encode():
                    raise InputError(
                        f"{file} already exists, and differs from the sample; choose another "
                        "directory"
                    )
    directory.make_directory()
    for name, text in files.items():
        with (directory / name).create_atomically() as stream:
            stream.write(text.encode())
    return list(files)


def _format_csv(header: str, rows: Iterable[str]) -> str:
    """Return the text of a CSV file with `header` and the already formatted `rows`."""
    return "".join(f"{row}\n" for row in (header, *rows))


def _generate_orders() -> dict[str, str]:
    """Return the order files, by name. A user buys from up to two categories and common items."""
    rng = _PortableRandom(1)
    categories = [items.split() for items in ITEMS_BY_CATEGORY.values()]
    orders = []
    for user in range(1, _USER_COUNT + 1):
        main_category = rng.choose_item(categories)
        other_category = rng.choose_item(categories)
        for _ in range(4 + rng.draw_integer(7)):
            category_items = rng.choose_item(
                [main_category] * 7 + [other_category, _COMMON_ITEMS, _COMMON_ITEMS]
            )
            orders.append((1 + rng.draw_integer(36), user, rng.choose_item(category_items, 1.4)))
    # Days 1 to 30 are in March, and the rest, in April, are the test set.
    rows = [
        (day, f"{number},2026-{3 + (day > 30):02}-{(day - 1) % 30 + 1:02},{user},{item}")
        for number, (day, user, item) in enumerate(sorted(orders), 1001)
    ]
    header = "order_id,date,user,item"
    return {
        "orders.csv": _format_csv(header, (row for day, row in rows if day <= 30)),
        "next_week.csv": _format_csv(header, (row for day, row in rows if day > 30)),
    }


def _generate_visits() -> dict[str, str]:
    """Return the clickstream and catalog files, by name.

    A visitor browses one category, mostly in its order, and sometimes buys the item viewed.
    """
    rng = _PortableRandom(4)
    rows = []
    for visit in range(1, _VISIT_COUNT + 1):
        category_items = rng.choose_item(list(ITEMS_BY_CATEGORY.values())).split()
        position = rng.draw_integer(len(category_items))
        for minute in range(2 + rng.draw_integer(4)):
            time = f"{_get_date(visit // 50)} {visit % 24:02}:{minute:02}"
            event = rng.choose_item(["view"] * 6 + ["cart", "cart", "buy"])
            rows.append(f"{visit},{category_items[position % len(category_items)]},{event},{time}")
            position += rng.choose_item([1, 1, 1, 2, -1, 4])
    catalog_rows = [
        f"{item},{category}"
        for category, items in ITEMS_BY_CATEGORY.items()
        for item in items.split()
    ]
    return {
        "visits.csv": _format_csv("visitor,item,event,time", rows),
        "catalogue.csv": _format_csv("item,shelf", [*catalog_rows, "head-torch,camping"]),
    }


def _generate_clicks() -> dict[str, str]:
    """Return the file of marketing journeys, by name. Most start at an advertisement."""
    rng = _PortableRandom(5)
    rows = []
    for visitor in range(1, _JOURNEY_COUNT + 1):
        channel: str | None = rng.choose_item(["display", "display", "social", "search"])
        day = visitor // 40
        while channel:
            rows.append(f"{visitor},{_get_date(day)},{channel}")
            channel = rng.choose_item(_NEXT_EVENTS[channel])
            day += 1 + rng.draw_integer(3)
    return {"clicks.csv": _format_csv("visitor,time,channel", rows)}


def _generate_payments() -> dict[str, str]:
    """Return the fraud detection files, by name.

    Every account pays shops and a few other accounts. The accounts of each fraud ring also pay one
    another.
    """
    rng = _PortableRandom(2)
    accounts = sorted((f"A{n:03}" for n in range(_ACCOUNT_COUNT)), key=lambda _: rng.random())
    shops = [f"SHOP{n:02}" for n in range(_SHOP_COUNT)]
    payments = []
    rings = {}
    for account in accounts:
        payments += [(account, rng.choose_item(shops, 2)) for _ in range(1 + rng.draw_integer(3))]
        payments += [(account, rng.choose_item(accounts)) for _ in range(rng.draw_integer(3))]
    for number, size in enumerate(_RING_SIZES, 1):
        rings[f"case-{number}"] = ring = accounts[20 * number :][:size]
        payments += [(account, rng.choose_item(ring)) for account in ring for _ in range(4)]
    payments = sorted((p for p in payments if p[0] != p[1]), key=lambda _: rng.random())
    rows = (
        f"{number},{_get_date(number * _DAY_COUNT // (len(payments) + 1))},"
        f"{rng.choose_item(['app', 'web', 'card'])},{src},{dst},{5 + rng.draw_integer(400)}"
        for number, (src, dst) in enumerate(payments, 1)
    )
    cases = [
        (name, account, index) for name, ring in rings.items() for index, account in enumerate(ring)
    ]
    fraud_accounts = [account for _, account, _ in cases] + accounts[-_SOLO_FRAUD_COUNT:]
    return {
        "payments.csv": _format_csv("tx_id,date,source,from_account,to_account,amount", rows),
        "known_bad.txt": _format_csv("id", rings["case-1"][:3]),
        "cases.csv": _format_csv(
            "set,vertex", [*(f"{n},{a}" for n, a, index in cases if index < 3), "case-4,A999"]
        ),
        "rings.csv": _format_csv("set,vertex", (f"{name},{account}" for name, account, _ in cases)),
    } | _generate_logins(accounts, fraud_accounts)


def _generate_logins(accounts: list[str], fraud_accounts: list[str]) -> dict[str, str]:
    """Return the login and ban files, by name.

    Some households share a device, and so do most of `fraud_accounts`, which are banned over
    several months.
    """
    rng = _PortableRandom(3)
    devices = sorted((f"D{n:03}" for n in range(_ACCOUNT_COUNT)), key=lambda _: rng.random())
    logins = {(account, rng.choose_item(devices[_FRAUD_DEVICE_COUNT:])) for account in accounts}
    logins |= {
        (account, rng.choose_item(devices[:_FRAUD_DEVICE_COUNT]))
        for account in fraud_accounts
        if rng.draw_integer(4)
    }
    login_rows = (
        f"{account},{device},{_get_date(rng.draw_integer(20))}"
        for account, device in sorted(logins)
    )
    bans = sorted((15 + rng.draw_integer(_DAY_COUNT + 15), account) for account in fraud_accounts)
    header = "account,banned_on"
    return {
        "logins.csv": _format_csv("account,device,seen", login_rows),
        "bans.csv": _format_csv(
            header, (f"{account},{_get_date(day)}" for day, account in bans if day < _DAY_COUNT)
        ),
        "later_bans.csv": _format_csv(
            header, (f"{account},{_get_date(day)}" for day, account in bans if day >= _DAY_COUNT)
        ),
    }


def _get_date(day_offset: int) -> date:
    """Return the date `day_offset` days after `_FIRST_DAY`."""
    return _FIRST_DAY + timedelta(day_offset)
