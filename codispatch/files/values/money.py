"""Read units of money in a header or a title: currencies, their hundredths, and the units of price they allow."""

import re

from codispatch.files.table import headers

_CURRENCY = (
    r"eur|euros?|usd|dollars?|gbp|pounds?|chf|s?fr|franken|francs?|dkk|nok|sek|isk|kr|kroner|kronor|aud|nzd|cad|pln|zł"
    r"|zl|czk|kč|huf|ft|ron|lei|bgn|hrk|rsd|uah|try|tl|ils|zar|inr|rs|jpy|yen|cny|rmb|yuan|krw|won|sgd|hkd|twd|thb|myr"
    r"|php|idr|vnd|brl|mxn|clp|cop|ars|aed|sar|rub"
)
_HUNDREDTH = (
    r"(?:euro|us)?(?:c[eéê]nts?|cts?)|centimes?|c[eéê]ntimos?|centavos?|centesimi|pence|gbx|rappen|øre|öre|oe?re|snt"
    r"|sentti|senttiä|senti|grosz[ey]?"
)
_SHORT_HUNDREDTH = r"c|p|gr"
"""These count only where a unit of money must stand, since they also name zones and tariffs."""
_DESCRIPTION = (
    r"\w*(?:price|preis|pris|prijs|cost|kosten|tarif)\w*|prix|precio|prezzo|preço|hinta|cena|lmp|rrp|rates?|fees?"
    r"|charges?|value|total|spot|market|ahead|intraday|import|export|buy|sell|purchase|sale|feedin|in|energy|electricity"
    r"|grid|retail|wholesale|day|night|peak|offpeak|low|high|normal|net|gross|netto|brutto|vat|tax|mean|avg|average"
    r"|forecast|tou|dynamic|fixed|variable|hourly|supply|network|[^\W\d]+\d+|\d(?:st|nd|rd|th)?"
)
_MULTIPLE = (
    r"10+|0+1|0+|multiple|k|tys|tis|tsd|tausend|tusen|tusind|tuhat|ezer|тыс|тис|mil|mila|miles|mille|milliers|milli"
    r"|mill|mio|mln"
)
"""Words for a thousand, a million or a fraction, which may stand before a currency."""
_PER = r"per|pro|je|par|por|pr|du|le|al|za"
_SPELLINGS = {
    r"GBp|¢|\bRp\.|(?<![^\W_])(?:c\.?|(?:[cC]ts?|[cC][eéê]nts?)\.? ?)(?:€|\$|EUR)": " cent ",
    r"(?<![^\W_])[kKmMT](?:[€$£]|EUR)": " multiple ",
    r"(?<![^\W_])(?:US|AU?|NZ|CA?|HK|[RS])\$": " usd ",
    r"[€$£¥₹₩₺₪₴₽]": " eur ",
    r"/": " per ",
}


def names_hundredths(text: str) -> bool:
    """Tell whether the text is the name of a hundredth of a currency, such as `cents` or `öre`."""
    return bool(re.fullmatch(f"{_HUNDREDTH}|p|gr", " ".join(_money_words(text))))


def price_units(text: str) -> tuple[set[str], str | None]:
    """Return the values of `unit` that agree with a text, and the one that it states in full, if any.

    `EUR/MWh` states one. `EUR` alone allows two, and so does an unknown unit of money per kWh.
    """
    energies = headers.units_in(text)
    money = _classify_money(text) if energies else _classify_money_alone(text)
    allowed = set(headers.PER_KWH)
    if energies == {"kWh"}:
        allowed.remove("per_MWh")
    if energies == {"MWh"}:
        allowed = {"per_MWh"}
    if money == "currency":
        allowed.discard("cents_per_kWh")
    if money == "hundredth" and "cents_per_kWh" in allowed:
        return {"cents_per_kWh"}, "cents_per_kWh" if energies == {"kWh"} else None
    if money in ("currency", "unnamed") and energies in ({"kWh"}, {"MWh"}):
        return allowed, f"per_{energies.pop()}"
    return allowed, None


def _money_words(text: str) -> list[str]:
    """Return the words of a text, with currency signs and the slash spelled out."""
    for spelling, usual in _SPELLINGS.items():
        text = re.sub(spelling, usual, text)
    return headers.terms(text).split()


def _any_matches(pattern: str, words: list[str]) -> bool:
    return any(re.fullmatch(pattern, word) for word in words)


def _classify_money_alone(text: str) -> str:
    """Classify the money in a text that names no unit of energy."""
    in_brackets = re.findall(r"[(\[](\w+)[)\]]", text)
    is_hundredth = _any_matches(_HUNDREDTH, _money_words(text)) or any(map(names_hundredths, in_brackets))
    return "hundredth" if is_hundredth else "unnamed"


def _opens_brackets(word: str, text: str) -> bool:
    """Tell whether brackets open with this word in lower case, and it is unknown. It may be a multiple of the money."""
    is_known = re.fullmatch(f"{_DESCRIPTION}|{_CURRENCY}|en|em|i|w|v|real|nominal", word)
    return not is_known and bool(re.search(rf"[(\[]{word}\.? ", text))


def _classify_money(text: str) -> str:
    """Classify the money in a text such as `Price (ct/kWh)`: currency, hundredth, unnamed or unknown."""
    parts = [_money_words(part) for part in re.split(r"[][()]", text)]
    place = next((place for place, part in enumerate(parts) if _any_matches("[km]?wh?", part)), 0)
    before, _, after = re.split(r"\b([km]?wh?)\b|$", " ".join(parts[place]), maxsplit=1)
    leading = [word for word in before.split() if not re.fullmatch(_PER, word)]
    if _any_matches(_MULTIPLE, leading[-2:]) or headers.names_multiple(text):
        return "unknown"
    if _any_matches(f"{_HUNDREDTH}|{_SHORT_HUNDREDTH}", leading[-1:]):
        return "hundredth"
    if _any_matches(_CURRENCY, leading[-1:]):
        also_cents = _any_matches(_HUNDREDTH, _money_words(text)) or _any_matches(_SHORT_HUNDREDTH, leading[-2:])
        is_qualified = len(leading) == 2 and _opens_brackets(leading[0], text)
        return "unknown" if is_qualified or (also_cents and "kWh" in headers.units_in(text)) else "currency"
    # The money may stand apart, as in `Price per kWh (p)` or `Preis pro kWh in Cent`.
    bracketed = [part[0] for part in parts[1::2] if len(part) == 1 and part is not parts[place]]
    apart = bracketed + re.findall(r"^ (?:in |en )?(\w+)$", after)
    if _any_matches(_HUNDREDTH, _money_words(text)) or _any_matches(_SHORT_HUNDREDTH, apart):
        return "hundredth"
    if _any_matches(_SHORT_HUNDREDTH, leading):
        return "unknown"
    if not all(re.fullmatch(f"{_DESCRIPTION}|{_CURRENCY}", word) for word in [*leading[-1:], *apart]):
        return "unknown"
    return "currency" if _any_matches(_CURRENCY, apart) else "unnamed"
