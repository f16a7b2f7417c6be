"""Array types, errors, frames and scikit-learn's conventions, which all the other packages use."""
