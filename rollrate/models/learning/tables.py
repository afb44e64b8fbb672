"""The tables in which every forecasting model is validated."""

from rollrate.tables import Column, Table

TASK = Column("task", "text", "What is forecast.", ("monthly", "state", "prepayment"))
MODEL = Column("model", "text", "The model. `champion` is an earlier version that is still in use.")
SAMPLE = Column("sample", "text", "The rows scored.", ("validation", "test", "out_of_time"))
METRIC = Column(
    "metric", "text", "The measure, then any outcome, then `_current` if it is for current rows alone."
)
OUTCOME = Column("outcome", "text", "The outcome.")
FIELD = Column("field", "text", "The feature.")
_VALUE = (
    Column("value", "number", "Its value."),
    Column("low", "number", "Lower end of its 95% interval, from resampling whole loans or pools."),
    Column("high", "number", "Upper end."),
)
_RATES = (
    Column("rows", "count", "Rows scored."),
    Column("predicted", "fraction", "Mean forecast."),
    Column("observed", "fraction", "What happened."),
)

MODEL_SCORES = Table(
    "model_scores",
    "Each model's scores, beside those of its simplest rival.",
    (TASK, MODEL, SAMPLE, METRIC),
    _VALUE,
)
MODEL_SCORES_BY_YEAR = Table(
    "model_scores_by_year",
    "The main scores for each calendar year.",
    (TASK, MODEL, SAMPLE, Column("year", "count", "The year of the forecast."), METRIC),
    _VALUE,
)
MODEL_CALIBRATION = Table(
    "model_calibration",
    "Forecast against observed rates, in tenths by forecast.",
    (TASK, MODEL, SAMPLE, OUTCOME, Column("bin", "count", "From the lowest forecasts up.")),
    (*_RATES, *_VALUE[1:]),
)
MODEL_ROC = Table(
    "model_roc",
    "ROC curves on test loans.",
    (
        TASK,
        MODEL,
        OUTCOME,
        Column("subset", "text", "Which rows.", ("all", "current")),
        Column("point", "count", "From the origin."),
    ),
    (
        Column("false_positive_rate", "fraction", "Share of non-events flagged."),
        Column("true_positive_rate", "fraction", "Share of events flagged."),
    ),
)
MODEL_FIT = Table(
    "model_fit",
    "Forecast against observed rates on the current rows of test loans, along one feature at a time.",
    (
        TASK,
        MODEL,
        OUTCOME,
        FIELD,
        Column("value", "number", "The feature's mean in a group of rows; for `month`, years."),
    ),
    _RATES,
)
MODEL_HISTORY = Table(
    "model_history",
    "How each fit went.",
    (
        TASK,
        MODEL,
        Column("curve", "text", "Such as the validation loss."),
        Column("epoch", "count", "The epoch or round, from 1."),
    ),
    _VALUE[:1],
)
INPUT_DRIFT = Table(
    "input_drift",
    "How far each of a champion's inputs has moved, from its training rows to the latest month.",
    (TASK, FIELD),
    (
        Column("psi", "number", "Population stability index."),
        Column("drifted", "flag", "An origination field has moved past registry.max_drift, beyond chance."),
    ),
)
MODEL_CHOICE = Table(
    "model_choice",
    "How a training chose its challenger: each kind against the best of the simpler ones, on validation loans.",
    (TASK, MODEL),
    (
        Column("rival", "text", "That simpler kind."),
        Column(
            "later",
            "flag",
            "Whether they were scored on months after their fits. A short history may have none.",
        ),
        Column("gain", "fraction", "How far its loss is below the rival's."),
        Column("standard_error", "fraction", "The gain's, by loan or by quarter, whichever is greater."),
        Column("taken", "flag", "Whether the gain exceeds that."),
    ),
)
CHAMPIONS = Table(
    "champions",
    "The model that each task's results rest on.",
    (TASK,),
    (
        MODEL,
        Column("version", "count", "Its version in MLflow's registry, under the name <book>-<task>."),
        Column("trained_to", "text", "The last month that its training could see."),
        Column("out_of_time_cut", "month", "The last month that the out-of-time fits could see."),
        Column("decision", "text", "Why it is the champion."),
        Column("calibrated", "flag", "Whether it passes calibration on the validation loans' latest months."),
        Column("calibration", "text", "Its actual over expected there."),
    ),
)


def _champion_table(name: str, what: str) -> Table:
    inputs = Column("inputs", "text", "The columns that it reads.")
    return Table(name, f"The champion that {what}.", (), (*CHAMPIONS.values, inputs))


MONTHLY_MODEL = _champion_table(
    "monthly_model", "forecasts each loan's next state, and drives the cash flows"
)
STATE_MODEL = _champion_table(
    "state_model", "forecasts each loan's next 12 months, as a cross-check on the PDs"
)
PREPAYMENT_MODEL = _champion_table("prepayment_model", "forecasts each pool's prepayments a month ahead")

VALIDATION = (
    MODEL_SCORES,
    CHAMPIONS,
    MODEL_SCORES_BY_YEAR,
    MODEL_CALIBRATION,
    MODEL_ROC,
    MODEL_FIT,
    MODEL_HISTORY,
    INPUT_DRIFT,
    MODEL_CHOICE,
)
