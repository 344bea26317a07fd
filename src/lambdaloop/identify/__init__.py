"""Plant records to a Model: `read.read_record` makes a Record, and `fit.fit_record` judges it."""
