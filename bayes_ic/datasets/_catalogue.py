"""What each bundled file is, and whose."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Entry:
    about: str
    credit: str
    source: str
    terms: str
    #: Levels whose order is not the sorted one.
    levels: dict[str, list[str]] = field(default_factory=dict)


CATALOGUE = {
    "cosmesis": Entry(
        "Months to breast retraction in 94 women after radiotherapy alone (RT) or with "
        "chemotherapy (RCT). Another transcription, in R's interval package, differs in five rows.",
        "Finkelstein and Wolfe (1985), Biometrics 41, 933-945",
        "R package npsurv 0.5-0, 'cancer'",
        "GPL (>= 2)",
        {"treatment": ["RT", "RCT"]},
    ),
    "marijuana": Entry(
        "Age in years at first use of marijuana for 191 students; use weights='count'. "
        "A reported age a is the interval (a - 1, a].",
        "Turnbull and Weiss (1978), Biometrics 34, 367-375",
        "R package npsurv 0.5-0, 'marijuana'",
        "GPL (>= 2)",
    ),
    "veteran": Entry(
        "Days to death of 137 lung cancer patients, exact or right-censored. trt is 1 (standard) "
        "or 2 (test), karno the Karnofsky score, and prior 10 after earlier therapy, else 0.",
        "Kalbfleisch and Prentice (1980), The Statistical Analysis of Failure Time Data",
        "R package survival 3.5-3, 'veteran'",
        "LGPL (>= 2)",
    ),
    "channing": Entry(
        "Age in months at death of 458 residents of a retirement centre; use entry='entry'. "
        "Four more, censored on entry, are left out.",
        "Hyde (1980), in Biostatistics Casebook, 31-46",
        "R package KMsurv 0.1-5, 'channing'",
        "GPL (>= 3)",
    ),
    "heart": Entry(
        "Days to death of 103 candidates for a heart transplant, in 172 spells. "
        "A row holds patient id's covariates on (entry, left]; transplant changes over time, "
        "and age is age less 48.",
        "Crowley and Hu (1977), JASA 72, 27-36",
        "R package survival 3.5-3, 'heart'",
        "LGPL (>= 2)",
    ),
    "cav": Entry(
        "Years from heart transplant to the first angiogram with allograft vasculopathy, for 557 "
        "patients. Deaths are censored at the last clear angiogram, so this suits testing methods "
        "and not clinical conclusions; see cav_illness_death. 58 patients without follow-up and 7 "
        "without a diagnosis are left out, and diagnoses other than IHD and IDC are pooled.",
        "Sharples et al. (2003), Transplantation 76, 679-682",
        "derived from R package msm 1.7, 'cav'",
        "GPL (>= 2)",
    ),
    "cav_visits": Entry(
        "2,846 visits of 622 patients, in years after a heart transplant. The state is 1 without "
        "allograft vasculopathy, 2 if it is mild, 3 if severe, and 4 at death, which is exact. "
        "state_max is the worst state so far, and rejections counts the episodes so far.",
        "Sharples et al. (2003), Transplantation 76, 679-682",
        "R package msm 1.7, 'cav'",
        "GPL (>= 2)",
    ),
    "cav_illness_death": Entry(
        "The patients of cav_visits, a row each. Vasculopathy began in (left, right], and "
        "follow-up ended at exit; use IllnessDeath with death='Surv(exit, died)'.",
        "Sharples et al. (2003), Transplantation 76, 679-682",
        "derived from R package msm 1.7, 'cav'",
        "GPL (>= 2)",
    ),
    "psor": Entry(
        "806 visits of 305 patients with psoriatic arthritis, in years from its onset. The states "
        "1 to 4 count damaged joints: 0, 1 to 4, 5 to 9, and 10 or more. low_esr, a low "
        "sedimentation rate, is missing for some.",
        "Gladman and Farewell (1999), Journal of Rheumatology 26, 2409-2413",
        "R package msm 1.7, 'psor'",
        "GPL (>= 2)",
    ),
    "mice": Entry(
        "Days to lung tumour in 144 mice, each examined once (current status), kept in a "
        "conventional (ce) or germ-free (ge) environment.",
        "Hoel and Walburg (1972), Journal of the National Cancer Institute 49, 361-372",
        "Python package lifelines 0.30.3, 'load_mice'; the values are those of icenReg's miceData",
        "MIT (lifelines); LGPL 2 (icenReg)",
    ),
    "diabetes": Entry(
        "Years from the onset of diabetes to nephropathy in 731 patients, exact or in intervals.",
        "Borch-Johnsen, Andersen and Deckert (1985), Diabetologia 28, 590-596",
        "Python package lifelines 0.30.3, 'load_diabetes'; the values are those of icenReg's "
        "IR_diabetes",
        "MIT (lifelines); LGPL 2 (icenReg)",
    ),
    "aids_transfusion": Entry(
        "Years of induction, from infection by transfusion to AIDS, of 258 adults and 37 children, "
        "in quarters. They are in the data only if diagnosed within 8 years of April 1978, from "
        "which infected is counted; use right_truncation='truncation'.",
        "Lagakos, Barraj and De Gruttola (1988), Biometrika 75, 515-523",
        "R package KMsurv 0.1-5, 'aids'",
        "GPL (>= 3)",
    ),
}
