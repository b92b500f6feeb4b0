import pytest

from jobs.triage.graph.evidence import read_evidence
from jobs.triage.graph.kinds import classify_kind
from jobs.triage.graph.severity import classify_severity
from jobs.triage.graph.traces import Frame, read_frames


@pytest.mark.parametrize(
    ("trace", "innermost"),
    [
        (
            'File "app.py", line 1, in main\n  File "C:\\My App\\shop\\cart.py", line 9, in total',
            Frame("C:/My App/shop/cart.py", 9, "total"),
        ),
        (
            "    at Cart.total (/app/src/cart.js:12:5)\n    at /app/src/main.js:3:1",
            Frame("/app/src/cart.js", 12, "total"),
        ),
        ("\tat com.acme.Cart$Line.total(Cart.java:42)", Frame("com/acme/Cart.java", 42, "total")),
        ("main.total()\n\t/app/cart/sum.go:17 +0x1d", Frame("/app/cart/sum.go", 17, "total")),
        ("a.io/b.(*Cart).Add.func1({0x1})\n\t/b/c.go:7 +0x1d", Frame("/b/c.go", 7, "Add")),
        ("It fails in total()\n/app/sum.go:17", Frame("/app/sum.go", 17, None)),
        ("thread 'main' panicked at src/cart.rs:8:5:", Frame("src/cart.rs", 8, None)),
    ],
)
def test_the_innermost_frame_comes_first_in_every_language(trace, innermost):
    assert read_frames(trace)[0] == innermost


def test_a_template_sways_neither_the_search_nor_the_severity():
    evidence = read_evidence(
        "Total is off by one",
        "<!-- Is this a security issue? -->\n### Steps\nAdd two items\n- [ ] causes data loss\n"
        "### Environment\ncarrier_plugin installed",
    )
    assert evidence.text.split() == "Total is off by one Add two items".split()  # noqa: SIM905
    assert classify_severity(evidence, "bug")[0] == "MEDIUM"


@pytest.mark.parametrize(
    ("title", "kind"),
    [
        ("Checkout fails with two coupons", "bug"),
        ("Add support for gift cards", "feature"),
        ("How do I change the currency?", "question"),
    ],
)
def test_kind_follows_the_wording(title, kind):
    assert classify_kind(read_evidence(title, ""), "") == kind


@pytest.mark.parametrize(
    ("body", "severity", "quoted"),
    [
        ("The name field allows SQL injection.", "CRITICAL", "SQL injection"),
        ("It used to work.", "HIGH", "used to work"),
        ("It crashes. A workaround is to retry.", "MEDIUM", "workaround"),
        ("There is no data loss, only a typo.", "LOW", "typo"),
    ],
)
def test_severity_rests_on_words_that_the_report_shows(body, severity, quoted):
    found, reason = classify_severity(read_evidence("Saving", body), "bug")
    assert found == severity
    assert quoted in reason


def test_a_trace_pasted_with_colours_and_hard_spaces_is_read():
    evidence = read_evidence("Crash", 'File \x1b[35m"cart.py"\x1b[0m,\xa0line 9, in total')
    assert evidence.frames == [Frame("cart.py", 9, "total")]


def test_a_grave_fault_put_as_a_question_keeps_its_severity():
    evidence = read_evidence("How do I undo this?", "The import caused data loss.")
    assert classify_severity(evidence, "question")[0] == "CRITICAL"
    assert classify_severity(read_evidence("How do I pay?", ""), "question")[0] == "LOW"


@pytest.mark.parametrize(
    ("text", "severity"),
    [
        ("A test case hangs off a type", "MEDIUM"),
        ("It works fine until I change the locale", "MEDIUM"),
        ("It worked fine until Monday", "HIGH"),
        ("The worker hangs on start", "HIGH"),
        ("Linear regression gives a wrong slope", "MEDIUM"),
        ("The regression tests are slow", "MEDIUM"),
        ("This is a regression in 2.1", "HIGH"),
        ("The crash reporter has the wrong icon", "MEDIUM"),
        ("The page of `panic!` has a dead link", "MEDIUM"),
        ("It should panic, but returns 0", "MEDIUM"),
        ("It panicked on an empty list", "HIGH"),
        ("A lock is taken to avoid data loss, and is slow", "MEDIUM"),
        ("It closes the data file twice", "MEDIUM"),
        ("The XSS filter strips bold text", "MEDIUM"),
        ("SQL injection problem in search", "CRITICAL"),
        ("The regression problem has a wrong slope", "MEDIUM"),
        ("Deadlock detected when saving", "HIGH"),
        ("Deadlock detection is slow", "MEDIUM"),
        ("Saving crashes test runners", "HIGH"),
        ("It doesn't work and crashes", "HIGH"),
        ("It doesn't even crash", "MEDIUM"),
        ("Hang on startup", "HIGH"),
        ("The server is hanging", "HIGH"),
        ("The hanging indent is too wide", "MEDIUM"),
        ("The page freezes on save", "HIGH"),
        ("It freezes the options object", "MEDIUM"),
        ("It crashes. Is there a workaround?", "HIGH"),
    ],
)
def test_a_word_of_severity_counts_only_in_its_sense(text, severity):
    assert classify_severity(read_evidence(text, ""), "bug")[0] == severity


@pytest.mark.parametrize(
    "line",
    [
        "#0 0x56 in total src/cart.c:8:3",
        "#1  0x56 in shop::total (a=1) at src/cart.cc:8",
        "==1==    at 0x4C: total (cart.c:8)",
        "shop: src/cart.c:8: total: Assertion `n' failed.",
        "at Shop.Cart.total(Int32 n) in /src/Cart.cs:line 8",
        "from lib/cart.rb:8:in 'Cart#total'",
    ],
)
def test_frames_of_native_code_and_other_runtimes(line):
    assert [(frame.line, frame.function) for frame in read_frames(line)] == [(8, "total")]


@pytest.mark.parametrize(
    ("pasted", "severity"),
    [
        ("Segmentation fault (core dumped)", "HIGH"),
        ("panic: runtime error: index out of range", "HIGH"),
        ("thread 'main' panicked at src/cart.rs:8:5:", "HIGH"),
        ("if crashed { panic(err) }", "MEDIUM"),
    ],
)
def test_a_crash_counts_in_pasted_output_but_not_in_code(pasted, severity):
    evidence = read_evidence("Saving", f"I get this:\n```\n{pasted}\n```")
    assert classify_severity(evidence, "bug")[0] == severity
