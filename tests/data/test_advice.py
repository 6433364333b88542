"""Every way out that a message about time, cohorts or shape offers leads to the right estimate.

Each row has the input, the words of the message, and the change that those words ask for. Where the message quotes
code or a formula, that very text is run.
"""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest

import lwdid_formula as lw
from tests.panels import BOTH, GVAR, TREAT, assert_same, clean, relabelled

K = np.arange(14)
T = K + 1
YEARS = 1994 + K
MONTHS = pd.date_range("2009-10-01", periods=14, freq="MS")
QUARTERS = pd.period_range("2009Q3", periods=14, freq="Q")
WEEKS = pd.date_range("2015-11-30", periods=14, freq="7D")
WORDS = [f"round {letter}" for letter in "qwertyuiopasdf"]
SCHOOL_YEARS = [f"{year}-{(year + 1) % 100:02}" for year in YEARS]
CLEAN = clean()


@dataclass
class Attempt:
    formula: str
    data: pd.DataFrame
    options: dict = field(default_factory=dict)

    def fit(self):
        return lw.fit(self.formula, self.data, **self.options)

    def said(self):
        """The refusal, or else the notes."""
        try:
            return "\n".join(self.fit().notes)
        except lw.DataError as error:
            return str(error)


# The ways to follow advice. Each takes the attempt and the text that the pattern's group caught.


def option(attempt, text):
    return Attempt(f"{attempt.formula}, {text}", attempt.data, attempt.options)


def index(attempt, text):
    formula = re.sub(r"\|[^,]*", lambda _: text, attempt.formula)
    return Attempt(formula, attempt.data, attempt.options)


def condition(attempt, text):
    return Attempt(attempt.formula.replace(",", f" {text},", 1), attempt.data, attempt.options)


def code_for(*columns):
    def follow(attempt, text):
        def run(name):
            data = attempt.data
            return eval(text.replace("['t']", f"[{name!r}]"), {"pd": pd, "data": data, "column": data[name]})

        return Attempt(attempt.formula, attempt.data.assign(**{name: run(name) for name in columns}), attempt.options)

    return follow


def code_for_frame(formula):
    return lambda attempt, text: Attempt(formula, eval(text, {"pd": pd, "data": attempt.data}))


def listed(labels, *columns):
    return lambda attempt, text: code_for(*columns)(attempt, text.replace("[...]", repr(labels)))


def data(frame):
    return lambda attempt, _: Attempt(attempt.formula, frame, attempt.options)


def formula(text):
    return lambda attempt, _: Attempt(text, attempt.data)


def but(**columns):
    return CLEAN.assign(**columns)


RIGHT = Attempt(BOTH, CLEAN)
ADVICE = {}


def advice(name, model, frame, pattern, follow, right=RIGHT):
    ADVICE[name] = (Attempt(model, frame), pattern, follow, right)


def plain(labels):
    """The same distances, in numbers that look like no date."""
    return Attempt(TREAT, relabelled(np.asarray(labels) - 10**9))


# Time
two_digits = relabelled(YEARS % 100)
advice("two-digit years", GVAR, two_digits, r"two-digit years.*say (freq=Y)", option)
uneven = [*range(7), *range(93, 100)]
advice("not years", TREAT, relabelled(uneven), r"ordinary numbers, say (freq=D)", option, plain(uneven))
advice("YYMM", GVAR, relabelled(MONTHS.strftime("%y%m").astype(int)), r"digits count.*(freq=M)", option)
advice("YYQ", GVAR, relabelled(QUARTERS.year % 100 * 10 + QUARTERS.quarter), r"digits count.*(freq=Q)", option)
advice("YYYYWW", GVAR, relabelled(WEEKS.strftime("%G%V").astype(int)), r"digits count.*(freq=W)", option)
advice("months from 0", GVAR, relabelled(MONTHS.year * 100 + MONTHS.month - 1), "from 1", data(relabelled(MONTHS)))
halves = (2010 + K // 2) * 10 + K % 2 + 1
advice("half-years", GVAR, relabelled(halves), r"half-years.*likewise: (.*?)\. ", code_for("t", "g"))
advice("terms", GVAR, relabelled(201_001 + K // 3 * 100 + K % 3), r"terms.*likewise: (.*?)\. ", code_for("t", "g"))
first_quarters = Attempt(GVAR, relabelled(K // 2 * 4 + K % 2))
advice("first quarters", GVAR, relabelled(halves), r"say (freq=Q)", option, first_quarters)
advice(
    "half-years as quarters",
    f"{GVAR}, freq=Q",
    relabelled(halves),
    r"only the first two quarters.*likewise: (.*)\.",
    lambda attempt, text: Attempt(GVAR, code_for("t", "g")(attempt, text).data),
)
for form, pattern in (("{}-{}", "never above 4"), ("{}/{:02}", "read as months")):
    dashed = relabelled([form.format(quarter.year, quarter.quarter) for quarter in QUARTERS])
    advice(f"quarters as {form}", GVAR, dashed, rf"{pattern}.*with (data.*True\))", code_for("t", "g"))
dashed = relabelled([f"{2010 + k // 2}-{k % 2 + 1}" for k in K])
advice("half-years with a dash", GVAR, dashed, r"half-years.*with (data.*True\))", code_for("t", "g"))
advice("two months a year", GVAR, dashed, r"say (freq=M)", option, Attempt(GVAR, relabelled(K // 2 * 12 + K % 2)))
quarter_first = relabelled(QUARTERS.quarter * 10_000 + QUARTERS.year)
advice("QYYYY", GVAR, quarter_first, r"cohorts too: (.*?)\. ", code_for("t", "g"))
late_months = relabelled((MONTHS + pd.DateOffset(years=8)).strftime("%m%y").astype(int))
advice("MMYY after 2012", GVAR, late_months, r"as digits.*(pd.to_datetime.*\))\. ", code_for("t", "g"))
for layout in ("%m%Y", "%d%m%Y", "%m%d%Y", "%Y%j", "%y%m%d", "%m%y", "%d%m%y", "%m%d%y"):
    digits = relabelled((MONTHS + pd.Timedelta(days=14)).strftime(layout).astype(int))
    advice(layout, GVAR, digits, r"as digits.*(pd.to_datetime.*\))\. ", code_for("t", "g"))
rounded = relabelled(MONTHS.strftime("%Y%m%d").astype("float32").astype(float))
advice("rounded days", GVAR, rounded, r"four-byte.*month: (.*100)\.", code_for("t", "g"))
stub_weeks = relabelled([f"2010w{47 + k}" if k < 7 else f"2011w{k - 6}" for k in K])
advice("a stub of a week", GVAR, stub_weeks, "week 53 in 2010.*date on which", data(relabelled(WEEKS)))
week_0 = relabelled([f"2010w{46 + k}" if k < 7 else f"2011w{k - 7}" for k in K])
advice("week 0", GVAR, week_0, "week 0.*date on which", data(relabelled(WEEKS)))
advice(
    "week 53 absent",
    f"{GVAR}, freq=W",
    relabelled(WEEKS.strftime("%G%V").astype(int))[CLEAN.t != 5],
    "2015 got 52 weeks.*date on which",
    data(relabelled(WEEKS)[CLEAN.t != 5]),
    Attempt(GVAR, CLEAN[CLEAN.t != 5]),
)
seconds = relabelled((MONTHS - pd.Timestamp("1970")) // pd.Timedelta(1, "s"))
interviews = seconds.assign(t=seconds.t + 40_000 * seconds.id)
advice("Unix interviews", f"{GVAR}, freq=M", interviews, r"Unix time.*(pd.to_datetime.*\))\.", code_for("t", "g"))
serial = (MONTHS - pd.Timestamp("1899-12-30")).days
in_days = Attempt(TREAT, relabelled(serial), {"freq": "D"})
advice("serial days", TREAT, relabelled(serial), r"(freq=D) keeps it plain", option, in_days)
mid_month = MONTHS + pd.to_timedelta(K % 3 + 10, unit="D")
by_day = Attempt(TREAT, relabelled((mid_month - MONTHS[0]).days), {"freq": "D"})
advice("uneven dates", TREAT, relabelled(mid_month), r"(freq=D) counts them in days", option, by_day)
day_first, month_first = (relabelled(MONTHS.strftime(form)) for form in ("%d/%m/%Y", "%m/%d/%Y"))
advice("day first", GVAR, day_first, r"(pd.to_datetime.*True\))", code_for("t", "g"))
advice(
    "month first",
    GVAR,
    month_first,
    r"(pd.to_datetime.*True\)), or with dayfirst=False",
    lambda attempt, text: code_for("t", "g")(attempt, text.replace("True", "False")),
)
advice("words", GVAR, relabelled(WORDS), r"(pd.Categorical.*\))\.", listed(WORDS, "t"))
advice("a total", TREAT, relabelled([*map(str, T[:-1]), "total"]), "'total'.*whole numbers", data(CLEAN))
alphabetical = relabelled(pd.Categorical(WORDS, ordered=True))
advice("alphabetical", GVAR, alphabetical, r"with (data.*reorder.*\]\))\.", listed(WORDS, "t"))
letters = relabelled(pd.Categorical(sorted(WORDS), ordered=True))
advice("alphabetical and right", TREAT, letters, r"right, use (data.*codes)", code_for("t"))
rotated = np.roll(T, 5) + 20
advice("rotated", TREAT, relabelled(pd.Categorical(rotated, rotated, True)), r"use (data\S*codes)", code_for("t"))
advice("shuffled", TREAT, relabelled(pd.Categorical(T + 20, rotated, True)), r"use (data\S*\(\))", code_for("t"))
ordered = relabelled(pd.Categorical(WORDS, WORDS, ordered=True))
advice("uneven categories", GVAR, ordered, "evenly spaced.*as numbers", data(CLEAN))
advice("fractions", GVAR, relabelled(QUARTERS.year + QUARTERS.quarter / 10), "2010q4", data(relabelled(QUARTERS)))
advice("infinite", TREAT, pd.concat([CLEAN, CLEAN.head(1).assign(t=np.inf)]), "Drop those rows", data(CLEAN))
advice("idle freq", f"{GVAR}, freq=Y", relabelled(QUARTERS), "Leave freq= out", formula(GVAR))
by_month = pd.concat(relabelled(QUARTERS.asfreq("M", end)) for end in ("start", "end"))
advice(
    "longer periods",
    f"{TREAT}, freq=Q",
    by_month,
    r"make a column of them and use (repeated=mean)",
    lambda attempt, text: Attempt(f"{TREAT}, {text}", attempt.data.assign(t=attempt.data.t.dt.asfreq("Q"))),
)
stamped = relabelled(MONTHS).assign(t=lambda f: f.t + pd.to_timedelta(f.id, unit="min"))
advice("timestamps", GVAR, stamped, "timestamp.*freq=", lambda attempt, _: option(attempt, "freq=M"))
new_year = relabelled((K + 44) % 52 + 1)
for name, model in (("weeks past New Year", GVAR), ("and treatment seems to end", TREAT)):
    advice(name, model, new_year, "end of a year.*add 52", data(relabelled(K + 45)))
one_year = CLEAN.query("t <= 12")
fiscal = one_year.assign(t=(one_year.t + 2) % 12 + 1, g=(one_year.g + 2) % 12 + 1)
in_a_row = one_year.assign(t=one_year.t + 3, g=one_year.g + 3)
advice("April to March", TREAT, fiscal, "end of a year.*add 12", data(in_a_row), Attempt(TREAT, one_year))

# Seasons
SEASONAL = "y ~ treat | id + t, rolling=demeanq"
by_four = Attempt(SEASONAL, CLEAN)
advice(
    "seasons of years",
    SEASONAL,
    relabelled(pd.PeriodIndex(YEARS.astype(str), freq="Y")),
    "or Q=",
    lambda attempt, _: option(attempt, "Q=4"),
    by_four,
)
advice(
    "more seasons",
    f"{SEASONAL}, season=s",
    but(s=CLEAN.t % 5),
    r"Say (Q=5)",
    option,
    Attempt(SEASONAL, CLEAN, {"Q": 5}),
)
advice("seasons by unit", f"{SEASONAL}, season=region", CLEAN, "leave season= out", formula(SEASONAL), by_four)
advice(
    "nights",
    SEASONAL,
    relabelled(K // 4 * 10 + K % 4 + 20).assign(s=CLEAN.t % 4),
    "regular breaks.*season=",
    lambda attempt, _: option(attempt, "season=s"),
    by_four,
)

# Cohorts
advice(
    "true or false",
    "y ~ 1 | id + t, gvar=d",
    but(d=CLEAN.treat == 1),
    "right after the ~",
    formula(TREAT.replace("treat", "d", 1)),
)
advice("varies", BOTH, but(g=CLEAN.g.where(CLEAN.treat == 1, 0)), "Leave gvar= out", formula(TREAT))
movers = CLEAN.id.between(12, 14) & (CLEAN.t < 4)
stayers = CLEAN[~CLEAN.id.between(12, 14)]
advice("movers", GVAR, but(g=CLEAN.g.mask(movers, 8)), "moved.*indicator of being treated", formula(TREAT))
for name, blank in (("movers dropped", np.nan), ("movers with 0 dropped", 0)):
    advice(
        name,
        GVAR,
        but(g=CLEAN.g.fillna(blank).mask(movers, 8)),
        "moved.*drop them",
        data(stayers),
        Attempt(GVAR, stayers),
    )
advice("0 is never", GVAR, relabelled(T - 3).fillna({"g": 0}), r"Say (never=0)", option)
advice("0 is a period", GVAR, relabelled(T - 8), r"or (never=missing)", option)
advice("99 between periods", GVAR, relabelled(10 * T).fillna({"g": 99}), r"Say (never=99)", option)
advice(
    "99 is a period",
    GVAR,
    relabelled(T + 90).fillna({"g": 99}).query("g != 101"),
    r"Say (never=99)",
    option,
    Attempt(GVAR, CLEAN.query("g != 11")),
)
advice("a word for never", GVAR, but(g=CLEAN.g.astype(object).fillna("not yet")), r"say (never=.*)\.", option)
advice(
    "-1 among dates",
    GVAR,
    relabelled(QUARTERS, QUARTERS.year * 10 + QUARTERS.quarter).fillna({"g": -1}),
    r"say (never=.*)\.",
    option,
)
advice(
    "1900 for never",
    GVAR,
    relabelled(MONTHS).fillna({"g": pd.Timestamp("1900")}),
    "never= names a code",
    lambda attempt, _: option(attempt, "never=1900-01-01"),
)
adopted = relabelled(SCHOOL_YEARS, pd.to_datetime([f"{year + 1}-02-01" for year in YEARS]))
advice("school years", GVAR, adopted, r"is written \(such as 2001-02 or 2002-03\)", data(relabelled(SCHOOL_YEARS)))
advice("school years, indicator", GVAR, adopted, "give an indicator", formula(BOTH))
advice("coarse", BOTH, relabelled(MONTHS, MONTHS.year), "leave gvar= out", formula(TREAT))
advice("coarse, rewritten", GVAR, relabelled(MONTHS, MONTHS.year), "as t is written", data(relabelled(MONTHS)))
advice("another scale", GVAR, but(g=CLEAN.g + 2000), "scale of t", data(CLEAN))
advice("an earlier scale", GVAR, relabelled(YEARS, YEARS % 100), "scale of t", data(relabelled(YEARS)))
advice("wrong cohort", BOTH, but(g=CLEAN.g + 1), "leave gvar= out", formula(TREAT))
advice("wrong treatment", BOTH, but(treat=(CLEAN.t > CLEAN.g) * 1), "write 1 as the treatment", formula(GVAR))
advice(
    "just after",
    f"{GVAR}, exclude_pre=1",
    CLEAN.fillna({"g": 15}),
    "name it with never=",
    lambda attempt, _: option(attempt, "never=15"),
    Attempt(GVAR, CLEAN, {"exclude_pre": 1}),
)
soon = (CLEAN.id == 12) & (CLEAN.t == 14)
advice(
    "not yet",
    f"{GVAR}, exclude_pre=1",
    but(g=CLEAN.g.mask(CLEAN.id == 12, 15)),
    r"(control=notyet) keeps",
    option,
    Attempt(GVAR, CLEAN[~soon], {"exclude_pre": 1, "control": "notyet"}),
)

# Treatment
ever = but(treat=CLEAN.g.notna(), post=CLEAN.t >= 8)
advice("ever treated", TREAT, ever, "gvar= for", formula(BOTH))
one_cohort = Attempt(BOTH, CLEAN.query("g != 11"))
advice("and post", TREAT, ever.query("g != 11"), "post= for", formula(f"{TREAT}, post=post"), one_cohort)
advice("d:post", TREAT, ever.query("g != 11"), "d:post", formula(TREAT.replace("treat", "treat:post", 1)), one_cohort)
advice("no paths", f"{BOTH}, paths=true", ever, "leave paths= out", formula(BOTH))
advice("blank for untreated", TREAT, but(treat=CLEAN.treat.replace(0, np.nan)), "never 0.*fill in 0", data(CLEAN))
advice("a pulse", TREAT, but(treat=CLEAN.t == CLEAN.g), "only the start.*make it 1", data(CLEAN))
last_exits = (CLEAN.g > 0) & (CLEAN.t == 14)
advice(
    "an exit",
    TREAT,
    but(treat=CLEAN.treat.mask(last_exits, 0)),
    r"really ends, use (paths=true)",
    option,
    Attempt(TREAT, CLEAN.query("t < 14"), {"overall": "joint"}),
)
unseen = CLEAN.query("not (id == 0 and t == 8)")
advice("unseen start", TREAT, unseen, "gvar= settles it", formula(BOTH), Attempt(GVAR, unseen))
advice(
    "a dose",
    TREAT.replace("treat", "dose", 1),
    but(dose=CLEAN.treat * CLEAN.x),
    r"(I\(dose > 0\))",
    lambda attempt, text: Attempt(TREAT.replace("treat", text, 1), attempt.data),
)
advice("cohort as treatment", TREAT.replace("treat", "g", 1), CLEAN, "goes in gvar=", formula(GVAR))
advice("no controls", BOTH, CLEAN.query("g == 8"), "Add units", data(CLEAN))

# Numbers as text
thousands = (CLEAN.y * 64 + 1000).astype(int)
big = Attempt(BOTH, but(y=thousands))
english = thousands.map("{:,}".format)
advice("thousands dots", BOTH, but(y=english.str.replace(",", ".")), r"comma, use (.*)\.", code_for("y"), big)
advice("thousands commas", BOTH, but(y=english), r"point, convert it with (.*?\)\))\.", code_for("y"), big)
advice("decimal commas", BOTH, but(y=CLEAN.y.astype(str).str.replace(".", ",")), r"comma, use (.*)\.", code_for("y"))
advice(
    "stray text",
    BOTH,
    but(y=CLEAN.y.astype(str).mask(CLEAN.index == 5, "<5")),
    "make them missing",
    data(but(y=CLEAN.y.astype(str).mask(CLEAN.index == 5))),
    Attempt(BOTH, CLEAN.drop(5)),
)
without_5 = Attempt(BOTH, CLEAN.drop(5))
for code in (-99, 9999):
    coded = but(y=CLEAN.y.mask(CLEAN.index == 5, code))
    advice(f"{code} for missing", BOTH, coded, f"value {code}.*with NaN", data(coded.replace(code, np.nan)), without_5)
WITH_X = "y ~ treat + x | id + t"
without_20 = Attempt(WITH_X, CLEAN.query("id != 20"))
coded = but(x=CLEAN.x.mask(CLEAN.id == 20, -999))
advice("-999 in a covariate", WITH_X, coded, "x takes.*with NaN", data(coded.replace(-999, np.nan)), without_20)
coded = pd.concat([CLEAN, CLEAN.head(1).assign(y=-999)])
advice("-999 in microdata", f"{BOTH}, repeated=mean", coded, "with NaN", data(coded.replace(-999, np.nan)))
shares = but(x=(CLEAN.id % 3).map("{}%".format))
advice("amounts", WITH_X, shares, "convert them", data(but(x=CLEAN.id % 3)), Attempt(WITH_X, but(x=CLEAN.id % 3 / 100)))
by_region = Attempt("y ~ treat + region | id + t", CLEAN)
advice("not amounts", WITH_X, shares, r"write C\(x\)", formula(WITH_X.replace("x", "C(x)")), by_region)
sectors = but(x=pd.Categorical(CLEAN.id % 3))
premean, last = (WITH_X.replace("x", term) for term in ("premean(x)", "last(x)"))
advice("a mean of codes", premean, sectors, r"use last\(x\)", formula(last), by_region)
groups = (CLEAN.id // 3).mask(CLEAN.id > 26)
known = Attempt(f"{BOTH}, cluster=s", but(s=groups).query("id <= 26"))
advice("nan as a cluster", known.formula, but(s=groups.map(str)), "'nan'.*make it missing", data(but(s=groups)), known)


def term(text):
    return f"y ~ treat + {text} | id + t"


def remade(model, frame):
    return lambda *_: Attempt(model, frame)


weighted = f"{BOTH}, weights=x"
no_weight = but(x=CLEAN.x.mask(CLEAN.id == 20, 0))
others = CLEAN.query("id != 20")
advice("a weight of 0", weighted, no_weight, r"\(20\).*drop those units", data(others), Attempt(weighted, others))
by_unit = Attempt(BOTH, CLEAN, {"vce": "cluster"})
advice("one cluster", f"{BOTH}, cluster=s", but(s=1), "finer level", data(but(s=CLEAN.id)), by_unit)
late_blanks = but(treat=CLEAN.treat.mask((CLEAN.id == 20) & (CLEAN.t > 12)))
advice("blank at the end", TREAT, late_blanks, "means untreated, fill in 0", data(late_blanks.fillna({"treat": 0})))
by_day = relabelled(MONTHS).assign(t=lambda f: f.t + pd.to_timedelta(f.id % 2 * 10, unit="D"))
advice("two days a month", GVAR, by_day, "say which with freq=", lambda attempt, _: option(attempt, "freq=M"))
logs = but(log_x=np.log(no_weight.x.replace(0, np.nan)))
log_of_others = Attempt(term("log(x)"), others)
advice(
    "log(0) in scale()",
    term("scale(log(x))"),
    no_weight,
    "inner part",
    remade(term("scale(log_x)"), logs),
    log_of_others,
)
founded = but(day=pd.to_datetime(CLEAN.id % 3, unit="D"))
advice("a date as covariate", term("day"), founded, r"use C\(\)", formula(term("C(day)")), by_region)
advice("post beside treat", f"{TREAT}, post=p", but(p=CLEAN.t > 9), "leave it out", formula(TREAT))
written_out = TREAT.replace("treat", "I(t >= g)", 1)
always = but(g=CLEAN.g.fillna(99).mask(CLEAN.id == 20, 0))
advice(
    "0 is always", written_out, always, "first value of t", data(always.replace({"g": {0: 1}})), Attempt(BOTH, others)
)
undefined = TREAT.replace("treat", "I(treat / ever)", 1)
advice("0 / 0 as treatment", undefined, but(ever=CLEAN.g.notna()), "as a column, with 0", formula(TREAT))
twice = pd.concat([but(sex="f"), but(sex="m")])
first_share = f"{term('x + premean(sex)')}, repeated=mean"
as_shares = twice.assign(sex=twice.sex == "f")
advice("words in a cell", first_share, twice, "0/1 column", data(as_shares), Attempt(WITH_X, CLEAN))
advice("a name twice", BOTH, pd.concat([CLEAN, CLEAN.y + 1], axis=1), "drop all but one", data(CLEAN))

# Shape
advice("named once", BOTH, but(id=CLEAN.id.where(CLEAN.t == 1)), r"with (data.*ffill\(\))", code_for("id"))
counties = but(state=CLEAN.id // 5, county=CLEAN.id % 5).drop(columns=["id", "x"])
advice("reused codes", TREAT.replace("id", "county"), counties, r"across states, write `(.*?)`", index)
advice(
    "reused codes, unseen",
    TREAT.replace("id", "county"),
    counties.drop(columns=["state", "region"]),
    r"by both: `(.*?)`",
    lambda attempt, text: index(Attempt(attempt.formula, counties), text),
)
stacked = pd.concat(
    [but(area=area, money=money, y=CLEAN.y * area * len(money)) for area in (1.0, 2.0) for money in ("$", "euro")]
)
advice("stacked series", BOTH, stacked, r"differ in money and area.*adding `(if .*?)`", condition)
advice("two series", BOTH, stacked[stacked.area == 1], r"differ in money.*adding `(if .*?)`", condition)
advice(
    "region first",
    "y ~ treat | region^t + id",
    CLEAN,
    r"unit comes first.*`(.*?)`",
    index,
    Attempt("y ~ treat | id + region^t", CLEAN),
)
for name, law, kept in (("later", CLEAN.t >= 13, 0), ("earlier", CLEAN.t >= 3, 1)):
    laws = but(law=1 * (law & (CLEAN.id < 20)))
    advice(
        f"another law, {name}",
        TREAT.replace("treat", "treat + law"),
        laws,
        r"second treatment.*?adding (if law == \d)",
        lambda attempt, text: condition(Attempt(TREAT, attempt.data), text),
        Attempt(TREAT, laws[laws.law == kept]),
    )
copies = pd.concat([CLEAN, CLEAN.head(3)])
advice("copies", BOTH, copies, r"with (data.drop_duplicates\(\))", code_for_frame(BOTH))
advice("copies averaged", BOTH, copies, r"(repeated=mean)", option)
survey = pd.concat([but(y=CLEAN.y + shift) for shift in (-1, 0, 1)], ignore_index=True).rename(columns={"id": "state"})
survey["person"] = survey.index
advice("a survey", TREAT.replace("id", "state"), survey, r"survey, average them with (repeated=mean)", option)
for name, model in (("treat", TREAT), ("gvar", GVAR), ("both", BOTH)):
    advice(f"cross-section, {name}", model.replace("id", "person"), survey, r"cross-section.*`(.*)`", index)
nearly = survey.assign(person=survey.person.mask(survey.index == 200, 199))
for name, model in (("treat", TREAT), ("gvar", GVAR)):
    advice(f"nearly a cross-section, {name}", model.replace("id", "person"), nearly, r"cross-section.*`(.*)`", index)
two_columns = but(year=QUARTERS.year[CLEAN.t - 1], quarter=QUARTERS.quarter[CLEAN.t - 1]).drop(columns="t")
advice(
    "time in two columns",
    "y ~ treat | id + year",
    two_columns,
    "one time column of year and quarter",
    lambda attempt, _: Attempt(
        TREAT, attempt.data.assign(t=lambda f: f.year.astype(str) + "q" + f.quarter.astype(str))
    ),
)
wide = CLEAN.pivot(index=["id", "g"], columns="t", values="y").add_prefix("y_").reset_index().assign(t=1)
advice(
    "wide",
    GVAR.replace("y ~", "y_8 ~"),
    wide,
    r"look wide.*(pd.wide_to_long.*\(\))",
    code_for_frame(GVAR.replace("+ t", "+ period")),
)
named = CLEAN.rename(columns={"t": "year"})
for name, frame in (("swapped", named), ("swapped text", named.assign(id=named.id.map("unit-{}".format)))):
    advice(name, "y ~ treat | year + id, rolling=detrend", frame, r"other way round, write `(.*?)`", index)
by_region = named.assign(cell=named.region + named.year.astype(str))
advice(
    "region by year",
    "y ~ treat | id + cell, rolling=detrend",
    by_region,
    r"share no period.*`(.*?)`",
    index,
    Attempt("y ~ treat | id + year + region^year, rolling=detrend", named),
)
padded = but(id=CLEAN.id.astype(str).where(CLEAN.t > 3, CLEAN.id.astype(str) + " "))
advice(
    "padded ids", BOTH, padded, r"by (\.astype.*\))\.", lambda attempt, text: code_for("id")(attempt, f"column{text}")
)
advice("long ids", BOTH, but(id=CLEAN.id + 1e18), "as text or as integers", data(but(id=CLEAN.id + 10**18)))


@pytest.mark.parametrize("case", ADVICE)
def test_advice_leads_to_the_right_estimate(case):
    attempt, pattern, follow, right = ADVICE[case]
    said = attempt.said()
    found = re.search(pattern, said)
    assert found, said
    assert_same(follow(attempt, found[found.lastindex or 0]).fit(), right.fit())


def test_two_laws_that_always_come_together_are_not_told_apart():
    assert "the effect of both" in Attempt("y ~ treat + law | id + t", but(law=CLEAN.treat)).said()


@pytest.mark.parametrize("options", ["", ", repeated=mean"])
@pytest.mark.parametrize("model", ["high*after | high + after", "1 | high + after, gvar=g", "treat | high + after"])
def test_a_survey_of_two_groups_is_given_the_plain_regression(model, options):
    linearmodels, rng = pytest.importorskip("linearmodels"), np.random.default_rng(0)
    people = pd.DataFrame({"high": rng.integers(0, 2, 99), "after": rng.integers(1, 3, 99), "y": rng.normal(size=99)})
    people = people.assign(g=np.where(people.high, 2, np.nan), treat=people.high * (people.after - 1))
    if "*" in model:
        people["after"] -= 1
    code = re.search(r"regression (.*?fit\(\))", Attempt(f"y ~ {model}{options}", people).said())[1]
    means = people.groupby(["high", "after"]).y.mean().to_numpy()
    regression = eval(code, {"linearmodels": linearmodels, "data": people})
    assert regression.nobs == 99
    assert regression.params.filter(regex="^(?!C\\(|Intercept)").item() == pytest.approx(means @ [1, -1, -1, 1])


@pytest.mark.parametrize(
    "model",
    [
        "treat | id + t if t < 8",
        "1 | id + t if t < 8, gvar=g",
        "treat | id + t if g == 8",
        "treat | id + t if id < 12, control=never",
    ],
)
def test_a_design_that_the_condition_spoils_names_the_condition(model):
    with pytest.raises(lw.LwdidError, match=r"may be the cause. Kept \d+ of 420 rows, where"):
        lw.fit(f"y ~ {model}", CLEAN)


def test_advice_leads_to_a_triple_difference():
    frame = CLEAN.query("g != 11").assign(state=lambda f: f.id // 2, eligible=lambda f: f.id % 2).drop(columns="id")
    attempt = Attempt("y ~ treat | state + t", frame)
    unit, cluster, call = re.search(r"write `(.*?)`.*add `(.*?)`, and read (.*?differences)", attempt.said()).groups()
    differences = eval(call, {"lw": lw, "fit": option(index(attempt, unit), cluster).fit()})
    means = frame.groupby([frame.g.notna(), frame.t >= 8, "eligible"]).y.mean().to_numpy().reshape(2, 2, 2)
    assert differences.estimate.item() == pytest.approx(np.diff(np.diff(np.diff(means), axis=1), axis=0).item())
