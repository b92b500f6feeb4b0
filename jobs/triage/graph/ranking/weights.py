"""What each signal is worth."""

# Chooses the shortlist and its leaders. It is not fitted, so a fit changes no signal.
FIRST_PASS = {
    **dict.fromkeys(("module", "name", "message", "phrase", "path_in_output"), 1),
    **dict.fromkeys(("text_in_file", "text_in_path", "text_in_definition"), 1),
    **dict.fromkeys(("title_in_file", "title_in_path", "title_in_definition"), 1),
    **dict.fromkeys(("text_in_definition_again", "title_in_definition_again", "title_in_names"), 1),
    "frame": 1.78,
    "path": 2.84,
    "not_source": -3.0,
}

# A conditional logit, fitted by tests/benchmarks/fit_ranking.py.
WEIGHTS = {
    "frame": 1.85,
    "path": 2.65,
    "path_in_output": 1.21,
    "module": 0.96,
    "module_in_sample": 0.45,
    "name": 0.52,
    "namesake": 0.91,
    "name_in_request": 0.62,
    "module_in_request": 0.85,
    "message": 0.86,
    "phrase": 1.12,
    "quoted_line": 0.84,
    "rare_word": 1.11,
    "spelled_in_title": 0.56,
    "spelled_in_prose": 0.52,
    "prose_in_file": 0.64,
    "names_in_code": 0.24,
    "text_in_definition": 0.61,
    "text_in_definition_again": 0.49,
    "text_in_logic": 1.49,
    "title_in_definition": 0.05,
    "title_in_definition_again": 0.77,
    "title_in_logic": 0.99,
    "text_in_file": 0.19,
    "title_in_file": 0.69,
    "text_in_path": 0.88,
    "title_in_path": 0.25,
    "title_in_names": 0.55,
    "imported_by_leader": 1.09,
    "called_by_leader": 1.65,
    "beside_leader": 1.38,
    "branching": 1.35,
    "comments": -1.64,
    "header": -1.41,
    "help_text": -1.1,
    "folder_unmentioned": -2.28,
    "not_source": -3.0,
}
# The score of "none of these files", so that a lone weak match is not a certainty.
NONE_OF_THESE = 2.74
