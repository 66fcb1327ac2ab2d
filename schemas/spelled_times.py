"""Times as devices and exports write them. What has two meanings is refused, with the setting that settles it."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from decimal import Context, Decimal
from functools import cache
from itertools import islice
from math import floor
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from .conventions import EPOCH_UNITS, Conventions, Refusal, quoted
from .times import DAY, SECOND, micros

# An unset clock starts at 1970-01-01 00:00, and may do so in any zone.
UNSET = (-14 * 3600 * SECOND, DAY)
# Earlier times are other systems' zeros (year 1, 1601), and later ones could not be written out again.
EARLIEST, LATEST = micros(datetime(1700, 1, 1)), micros(datetime(9999, 12, 31))

# Hours east of Greenwich. A name with several is a question for the user, and its first is North America's.
_HOURS_EAST = {
    -10: "HST", -9: "AKST HDT", -8: "PST AKDT", -7: "MST PDT", -6: "CST MDT", -5: "EST CDT", -4: "AST EDT",
    -3.5: "NST", -3: "ADT BRT ART", -2.5: "NDT", 0: "UTC GMT Z UT WET", 1: "CET MEZ BST WEST WAT IST",
    2: "CEST MESZ EET SAST CAT IST", 3: "EEST MSK EAT AST", 5: "PKT", 5.5: "IST", 7: "ICT WIB",
    8: "CST AWST HKT SGT PHT", 9: "JST KST", 9.5: "ACST", 10: "AEST CHST", 10.5: "ACDT", 11: "AEDT", 12: "NZST",
    13: "NZDT",
}  # fmt: skip
ZONE_ABBREVIATIONS = {
    name: [hours for hours, others in _HOURS_EAST.items() if name in others.split()]
    for name in " ".join(_HOURS_EAST.values()).split()
}

_FLAGS = re.ASCII | re.IGNORECASE
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
_OFFSET = r"(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?"
_ZONE = rf"(?:(?:utc|gmt)?{_OFFSET}(?: [a-z]{{3,5}})?|(?P<zone>{'|'.join(ZONE_ABBREVIATIONS)}))(?:\[[\w/+-]+\])?"
_CLOCK = (
    r"(?:(?:,? +|[t_])(?P<hour>\d\d|\d(?=:| ?[ap]m))(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d))?)?"
    rf"(?:[.,](?P<fraction>\d+))? ?(?P<half>[ap]m)? ?(?:{_ZONE})?)?"
)
_EITHER_ORDER = r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<other>\d\d?)(?P=mark)(?P<year>\d{4})"
_SPELLINGS = [
    re.compile(day + _CLOCK, _FLAGS)
    for day in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<year>\d{4})-?w(?P<week>\d\d)-?(?P<weekday>\d)",
        r"(?P<year>\d{4})-?(?P<ordinal>\d{3})",
        _EITHER_ORDER,
        rf"{_WEEKDAY}(?P<day>\d\d?)[- ]{_MONTH}[- ](?P<year>\d{{4}})",
        rf"{_WEEKDAY}{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
]
_INTERVAL = re.compile(r"(P[\d.,TYMWDHS]+|\d{4}-?[\dW][^/\[]*(?:\[.*?\])?) ?(?:/|--) ?(.+)", _FLAGS)
_AMOUNT = r"\d{1,9}(?:[.,]\d+)?"
_DURATION = re.compile(
    rf"P(?=.)(?:(\d+)Y)?(?:(\d+)M)?(?:({_AMOUNT})W)?(?:({_AMOUNT})D)?"
    rf"(?:T(?=.)(?:({_AMOUNT})H)?(?:({_AMOUNT})M)?(?:({_AMOUNT})S)?)?",
    _FLAGS,
)
# An interval's end may leave out what it shares with the start, or be open.
_SHORT_END = re.compile(rf"(?:(?:\d\d-)?\d\d)?(?:T?\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:{_ZONE})?)?|\.\.", _FLAGS)
# Numbers of a --time-format with nothing between them, as in %Y%m%d.
_RUN_OF_NUMBERS = re.compile(r"%%|((?:%[YGymdjHIMSUWVuwf]|\d){2,})|%.")
_EXAMPLE = datetime(2024, 11, 23, 12, 34, 56, tzinfo=UTC)
_NUMBER = re.compile(r"[+-]?\d+(?:\.\d*)?(?:e[+-]?\d{1,3})?", _FLAGS)
# As counts since 1970 these would fall in 1970, in 1976 or after 2570, so they are dates.
_DIGITS_OF_A_DATE = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))(\d{4}|\d{6})?", _FLAGS)
_EXACT = Context(prec=200)
_EXCEL_EPOCH = micros(datetime(1899, 12, 30))
_LONGEST = 100


def zone_named(name: str) -> tzinfo:
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    try:
        offset = re.fullmatch(f"(?:utc|gmt)?{_OFFSET}", name, _FLAGS)
        return _fixed_zone(offset.groupdict()) if offset else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError("a time zone is a name such as Europe/Rome, or an offset such as +01:00") from None


def zone_stated(written: str, hint: tzinfo | None = None, *, is_american: bool = False) -> tzinfo:
    """The zone that a source means by a name, an abbreviation or an offset. `hint` settles an abbreviation."""
    text = re.sub(r"(?i)^(utc|gmt) *(?=[+-])", "", written.strip().replace("\u2212", "-"))
    if meanings := ZONE_ABBREVIATIONS.get(text.upper()):
        zones = [timezone(timedelta(hours=hours)) for hours in meanings]
        seasons = [hint.utcoffset(datetime(2020, month, 15)) for month in (1, 7)] if hint else []
        fitting = [zone for zone in zones if zone.utcoffset(None) in seasons]
        if len(zones) == 1 or is_american or len(fitting) == 1:
            return zones[0] if is_american else (fitting or zones)[0]
        raise Refusal("bad_time", f"the zone {quoted(text)} may be {' or '.join(map(str, zones))}", True)
    with suppress(ValueError):
        if re.fullmatch(r"[+-][01]\d[0-5]\d", text) or not re.fullmatch(r"[+-]?\d+(?:[.,]\d+)?", text):
            # A lone word such as `local` or `Factory` may be the name of a file among the zones.
            if re.search(r"[/\d]", text):
                return zone_named(f"+{text}" if text[0].isdigit() else text)
        # A bare number is hours or seconds. Minutes are not read, because JavaScript gives them the other sign.
        elif abs(count := float(text.replace(",", "."))) <= 14 and not count * 4 % 1:
            return timezone(timedelta(hours=count))
        elif 1800 <= abs(count) <= 14 * 3600 and not count % 900:
            return timezone(timedelta(seconds=count))
    raise Refusal("bad_time", f"{quoted(text)} is no clear zone or offset", True)


def parse_time(written: str, conventions: Conventions) -> int:
    """Microseconds since the epoch, rounded down. A stamp that ends its period gives the microsecond before it."""
    text, form = written.strip(), conventions.time_format
    if text in ("", "null"):
        raise Refusal("bad_time", "there is no time")
    try:
        time = _parse(text.replace("\u2212", "-").replace("\u202f", " "), conventions)
    except Refusal:
        raise
    except (ValueError, OverflowError):
        problem = f"does not fit --time-format {form}" if form else "is no ISO 8601 or epoch time; see --time-format"
        raise Refusal("bad_time", f"the time {quoted(text)} {problem}") from None
    if time < EARLIEST or UNSET[0] <= time < UNSET[1]:
        raise Refusal("bad_time", f"the time {quoted(text)} is that of an unset clock")
    if time >= LATEST:
        raise Refusal("bad_time", f"the time {quoted(text)} is past the end of the calendar")
    return time - conventions.marks_end


def day_comes_first(texts: Iterable[str]) -> bool | None:
    """The order that dates such as 13/02/2024 prove, if they prove exactly one."""
    dates = [found for text in texts if (found := re.match(_EITHER_ORDER, text.strip(), _FLAGS))]
    day_first, month_first = (any(int(found[part]) > 12 for found in dates) for part in ("first", "other"))
    return None if day_first == month_first else day_first


def _parse(text: str, conventions: Conventions) -> int:
    form = conventions.time_format
    if len(text) > _LONGEST:
        raise ValueError(text)
    if form and form not in EPOCH_UNITS:
        return _instant(_in_format(text, form, conventions), text, conventions)
    if not form and (digits := _DIGITS_OF_A_DATE.fullmatch(text)):
        return _parse(f"{digits[1]}T{digits[2] or '00'}", conventions)
    if _NUMBER.fullmatch(text):
        count = Decimal(text)
        size = count.copy_abs()
        unit = form or (
            "unix" if size < 1e11 else "unix_ms" if size < 1e14 else "unix_us" if size < 1e17 else "unix_ns"
        )
        time = floor(_EXACT.multiply(count, Decimal(EPOCH_UNITS[unit])))
        if unit == "excel":
            # A day's fraction is stored inexactly, and 05:00 must not become 04:59:59.999999.
            moment = datetime(1970, 1, 1) + timedelta(milliseconds=(time + _EXCEL_EPOCH + 500) // 1000)
            return _instant(moment, text, conventions) if count >= 1 else 0
        return time
    if not form and (moment := _spelled(text, conventions)):
        return _instant(moment, text, conventions)
    if not form and (interval := _INTERVAL.fullmatch(text)):
        # It counts at its start, whatever single stamps mark.
        return _start_of(interval[1], interval[2], text, conventions) + conventions.marks_end
    raise ValueError(text)


def _spelled(text: str, conventions: Conventions) -> datetime | None:
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            parts = found.groupdict()
            moment = datetime.combine(_day(parts, text, conventions), datetime.min.time()) + _clock(parts)
            if parts["hour"] == "24":
                conventions.on_hour_24(text)
            zone = _fixed_zone(parts) if parts["sign"] else _zone_after(parts["zone"], conventions)
            return moment.replace(tzinfo=zone)
    return None


def _start_of(left: str, right: str, text: str, conventions: Conventions) -> int:
    """Of an ISO 8601 interval, which has a start and an end, or one of them and a duration."""
    conventions = replace(conventions, marks_end=False, on_hour_24=lambda _: None)
    start, end = _spelled(left, conventions), _spelled(right, conventions)
    if end and (length := _DURATION.fullmatch(left)):
        amounts = (float(part.replace(",", ".")) for part in length.groups("0"))
        years, months, weeks, days, hours, minutes, seconds = amounts
        year, month = divmod(end.year * 12 + end.month - 1 - int(years * 12 + months), 12)
        day = end.replace(year=year, month=month + 1) - timedelta(weeks=weeks, days=days)
        return _instant(day, text, conventions) - micros(timedelta(hours=hours, minutes=minutes, seconds=seconds))
    if start and end:
        if start.tzinfo and end.tzinfo and end < start:
            raise Refusal("bad_time", f"the interval {quoted(text)} ends before it starts")
        return _instant(start.replace(tzinfo=start.tzinfo or end.tzinfo), text, conventions)
    if start and (_DURATION.fullmatch(right) or _SHORT_END.fullmatch(right)):
        return _instant(start, text, conventions)
    raise ValueError(text)


@cache
def _runs_of_numbers(form: str) -> list[tuple[int, int, str]]:
    """Those whose digits could be shared out in several ways: the place among all runs of digits, width and form."""
    return [
        (len(re.findall(r"\d+", _EXAMPLE.strftime(before))), len(_EXAMPLE.strftime(run.replace("%f", "0"))), run)
        for found in _RUN_OF_NUMBERS.finditer(form)
        if len(re.findall("%[mdjHIMSUWVf]", run := found[1] or "")) > 1
        and "%z" not in (before := form[: found.start()])
    ]


def _with_every_digit(text: str, form: str) -> str:
    """strptime lets any number have one digit, and so would read the 22 of 2024030122 as 2:02."""
    for place, width, run in _runs_of_numbers(form):
        digits = next(islice(re.finditer(r"\d+", text), place, None), None)
        if digits and (lacking := width - len(digits[0])) > 0:
            # What was stored as a number, such as 130 for 01:30, has lost just its leading zero.
            if lacking > 1 or run[1] in "YGy" or "%f" in run or digits[0].startswith("0"):
                problem = f"has {len(digits[0])} digits where --time-format {form} needs {width}, for {run}"
                raise Refusal("bad_time", f"the time {quoted(text)} {problem}")
            text = f"{text[: digits.start()]}0{text[digits.start() :]}"
    return text


def _in_format(text: str, form: str, conventions: Conventions) -> datetime:
    text = _with_every_digit(text, form)
    try:
        return datetime.strptime(text, form)
    except ValueError:
        # strptime has no 24:00, with which many agencies end a day.
        midnight = datetime.strptime(text, form.replace("%H", "24"))
        if midnight.time() != datetime.min.time():
            raise
        conventions.on_hour_24(text)
        return midnight + timedelta(days=1)


def _zone_after(abbreviation: str | None, conventions: Conventions) -> tzinfo | None:
    try:
        return zone_stated(abbreviation, conventions.zone) if abbreviation else None
    except Refusal as refusal:
        raise Refusal("bad_time", f"{refusal}; give --timezone, or see --time-format", True) from None


def _day(parts: dict[str, str], text: str, conventions: Conventions) -> date:
    year = int(parts["year"]) or 1
    if "week" in parts:
        return date.fromisocalendar(year, int(parts["week"]), int(parts["weekday"]))
    if "ordinal" in parts:
        day = date(year, 1, 1) + timedelta(days=int(parts["ordinal"]) - 1)
        if day.year != year:
            raise ValueError(text)
        return day
    if "first" in parts:
        if conventions.day_first is None:
            clock = " %H:%M:%S" if parts["second"] else " %H:%M" if parts["minute"] else ""
            one, other = (parts["mark"].join(order) + clock for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y")))
            problem = f"dates like {quoted(text)} may put the day or the month first"
            raise Refusal("bad_time", f"{problem}; give --time-format '{one}' or '{other}'", True)
        first, other = int(parts["first"]), int(parts["other"])
        return date(year, other, first) if conventions.day_first else date(year, first, other)
    month = _MONTHS.index(parts["name"].lower()) + 1 if "name" in parts else int(parts["month"])
    return date(year, month, int(parts["day"]))


def _clock(parts: dict[str, str]) -> timedelta:
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "second"))
    # ISO 8601 lets the last unit written carry the fraction.
    unit = SECOND if parts["second"] else 60 * SECOND if parts["minute"] else 3600 * SECOND
    digits = parts["fraction"] or "0"
    fraction = int(digits) * unit // 10 ** len(digits)
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    if minute > 59 or second > 60 or (hour, minute, second, fraction) > (24, 0, 0, 0):
        raise ValueError(hour)
    if second == 60:
        # A leap second belongs to the minute that it ends.
        second, fraction = 59, SECOND - 1
    return timedelta(hours=hour, minutes=minute, seconds=second, microseconds=fraction)


def _fixed_zone(parts: dict[str, str]) -> tzinfo:
    offset = timedelta(hours=int(parts["hours"]), minutes=int(parts["minutes"] or 0))
    return timezone(-offset if parts["sign"] == "-" else offset)


def _instant(moment: datetime, text: str, conventions: Conventions) -> int:
    if moment.tzinfo:
        return micros(moment)
    if conventions.unclear_zone:
        raise Refusal(*conventions.unclear_zone.args)
    if conventions.zone is None:
        conventions.on_assuming_utc()
    # An unset clock shows the same in every zone.
    if conventions.zone is None or 0 <= micros(moment) < DAY:
        return micros(moment)
    first, second = (micros(moment.replace(tzinfo=conventions.zone, fold=fold)) for fold in (0, 1))
    is_midnight = moment.time() == datetime.min.time()
    if first > second:
        # A period may end just as clocks jump, and in some zones a day begins so.
        eve = moment.replace(tzinfo=conventions.zone) - timedelta(microseconds=1)
        if (conventions.marks_end or is_midnight) and eve.utcoffset() == eve.replace(fold=1).utcoffset():
            return first
        raise Refusal("bad_time", f"clocks in {conventions.zone} skipped the time {quoted(text)}")
    # A mere date is its day's first instant.
    if first < second and conventions.repeated_hour is None and not (is_midnight and ":" not in text):
        problem = f"clocks in {conventions.zone} showed the time {quoted(text)} twice"
        raise Refusal("bad_time", f"{problem}; give --repeated-hour order, first or second", True)
    return second if conventions.repeated_hour == "second" else first
