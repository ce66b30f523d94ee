"""Real data prepared as users prepare it. Rows are not scaled to unit norm."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sources import fashion_images, flight_table, r_table, review_table


def fashion():
    """20,000 x 784 dense pixels, 10 classes."""
    X, y = fashion_images()
    return X[:20_000].copy(), y[:20_000]


def shirts():
    """60,000 x 784 dense pixels: a shirt or not."""
    X, y = fashion_images()
    return X, (y == 6).astype(int)


def pixel():
    """784 x 20,000 dense: one image from the others."""
    X, _ = fashion_images()
    return np.ascontiguousarray(X[1:20_001].T), X[0].copy()


def counts():
    """33,530 x 76,487 raw word counts."""
    return _texts(CountVectorizer())


def tfidf():
    """33,530 x 45,744 TF-IDF of words."""
    return _texts(TfidfVectorizer(min_df=2))


def delay():
    """327,346 x 8,379 plain one-hot fields; minutes late."""
    table = flight_table()
    X = _one_hot(table, "date hour carrier origin dest tailnum flight")
    return X, table["arr_delay"].to_numpy(float)


def late():
    """The same fields; over 15 minutes late or not."""
    X, minutes = delay()
    return X, (minutes > 15).astype(int)


def lateness():
    """The same fields; minutes late, and zero for the 59% that were not."""
    X, minutes = delay()
    return X, np.maximum(minutes, 0)


def spending():
    """20,186 x 27 dense; a year's medical costs in the RAND experiment, zero for 22%."""
    table = r_table("sampleSelection", "RandHIE")
    traits = "logc idp lpi fmde physlm disea hlthg hlthf hlthp linc lfam educdec xage female child"
    table = table[[*traits.split(), "black", "site", "year", "meddol"]].dropna()
    y = table.pop("meddol").to_numpy(float)
    return _standardised(table.astype({"site": str, "year": str})), y


def mixed():
    """The same, with three numeric columns in their own units."""
    X, y = late()
    numbers = flight_table()[["distance", "sched_dep_time", "sched_arr_time"]].to_numpy(float)
    return _csr(sp.hstack([X, numbers])), y


def destination():
    """81,837 x 3,833 one-hot fields, 102 classes."""
    table = flight_table().iloc[::4]
    return _one_hot(table, "month hour carrier origin tailnum"), pd.factorize(table["dest"])[0]


def ratings():
    """100,004 x 9,861: user, film, year and genres; the rating."""
    table = r_table("dslabs", "movielens")
    genres = CountVectorizer(token_pattern=r"[^|]+").fit_transform(table["genres"])
    X = _csr(sp.hstack([_one_hot(table, "userId movieId year"), genres]))
    return X, table["rating"].to_numpy(float)


def births():
    """372,864 x 1,470 one-hot fields; births in a state on a day."""
    table = r_table("mosaicData", "Birthdays")
    table["md"] = table["month"] * 32 + table["day"]
    table["sy"] = table["state"] + table["year"].astype(str)
    return _one_hot(table, "state year md wday sy"), table["births"].to_numpy(float)


def genes():
    """64 x 6,829 dense: one gene's expression from the others'."""
    X = _standardised(r_table("ISLR", "NCI60").iloc[:, :-1])
    return np.ascontiguousarray(X[:, 1:]), X[:, 0].copy()


def houses():
    """2,930 x 312 dense; the log of the price."""
    table = r_table("modeldata", "ames")
    y = np.log(table.pop("Sale_Price").to_numpy(float))
    return _standardised(table), y


def cancer():
    """569 x 30 dense."""
    X, y = load_breast_cancer(return_X_y=True)
    return StandardScaler().fit_transform(X), y


def digits():
    """1,797 x 64 dense, 10 classes."""
    X, y = load_digits(return_X_y=True)
    return X / 16, y


def _csr(X):
    X = sp.csr_matrix(X, dtype=float)
    X.sum_duplicates()
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X


def _one_hot(table, columns):
    return _csr(OneHotEncoder().fit_transform(table[columns.split()].astype(str).fillna("NA")))


def _standardised(table):
    values = pd.get_dummies(table).to_numpy(float)
    return np.ascontiguousarray(StandardScaler().fit_transform(values))


def _texts(vectorizer):
    table = review_table()
    return _csr(vectorizer.fit_transform(table["text"])), table["positive"].to_numpy(int)
