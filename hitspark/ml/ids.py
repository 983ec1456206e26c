"""Converting between a DataFrame's ids, of any type that ALS or hitspark accepts, and strings."""

from pyspark.sql import Column, functions

_HEX_PREFIX = "bytes:"  # precedes the hexadecimal digits of a binary id that is not valid text
_NEEDS_HEX_PATTERN = rf"^{_HEX_PREFIX}|[\x00-\x1f\x7f\ufffd]"
_MAX_DECIMAL_ID = 1e37  # fits in decimal(38,0)


def encode_id_column(ids: Column, sql_type: str) -> Column:
    """Return `ids`, whose type is `sql_type`, as the strings that a recommender stores."""
    text = ids.cast("string")
    if sql_type == "binary":
        hex_text = functions.concat(functions.lit(_HEX_PREFIX), functions.hex(ids))
        return functions.when(text.rlike(_NEEDS_HEX_PATTERN), hex_text).otherwise(text)
    if sql_type.startswith(("double", "float", "decimal")):  # Spark would write 1.0E7
        is_integer = (ids % 1 == 0) & (functions.abs(ids) < _MAX_DECIMAL_ID)
        return functions.when(is_integer, ids.cast("decimal(38,0)").cast("string")).otherwise(text)
    return text


def decode_id_column(ids: Column, sql_type: str) -> Column:
    """Return a recommender's `ids` as `sql_type`, the type of the training column."""
    if sql_type != "binary":
        return ids.cast(sql_type)
    text = ids.cast("string")
    decoded = functions.unhex(functions.regexp_replace(text, f"^{_HEX_PREFIX}", ""))
    return functions.when(text.startswith(_HEX_PREFIX), decoded).otherwise(text.cast("binary"))
