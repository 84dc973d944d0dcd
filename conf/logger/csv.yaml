# Every run writes logs/version_N/metrics.csv. Another logger adds to that.
