collect_ignore = ["browser"]  # test_in_chromium.py runs them, where there is no network
