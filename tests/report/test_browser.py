import pytest

from jaxmsm.flags import as_flags
from tests.report.conftest import CATEGORY, LABELS

pytestmark = pytest.mark.slow

# Each label of a plot that leaves its figure, is too small to read, or runs into another.
BAD_LABELS = """() => [...document.querySelectorAll("figure svg")].flatMap(svg => {
    const frame = svg.getBoundingClientRect();
    const labels = [...svg.querySelectorAll("text")].map(t => [t, t.getBoundingClientRect()]);
    const overlap = (a, b) =>
        Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1 &&
        Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3;
    return labels.filter(([text, box]) =>
        box.left < frame.left - 1 || box.right > frame.right + 1 ||
        box.top < frame.top - 1 || box.bottom > frame.bottom + 1 || box.height < 9 ||
        labels.some(([other, its]) => other !== text && overlap(box, its))
    ).map(([text]) => text.textContent);
})"""


@pytest.fixture
def visit(browser, pages):
    """Open a report offline, and fail if it asks for anything or the browser complains."""
    context, trouble = browser.new_context(offline=True), []

    def open_page(name, width=1200):
        page, address = context.new_page(), pages[name].as_uri()
        page.set_viewport_size({"width": width, "height": 800})
        page.on("request", lambda request: request.url == address or trouble.append(request.url))
        page.on("console", lambda message: trouble.append(message.text))
        page.goto(address)
        return page

    yield open_page
    context.close()
    assert not trouble


@pytest.mark.parametrize("width", [360, 1280])
@pytest.mark.parametrize("name", ["plain", "bootstrap", "piecewise"])
def test_the_page_fits_the_screen_and_its_labels_are_clear(visit, name, width):
    page = visit(name, width)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("figure svg").count() >= 4
    assert page.evaluate(BAD_LABELS) == []


def test_three_states_with_intervals_need_no_scrolling_on_a_phone(visit):
    hidden = "tables => tables.map(table => table.scrollWidth - table.clientWidth)"
    assert set(visit("bootstrap", 360).locator(".scroll").evaluate_all(hidden)) == {0}


def test_the_users_text_stays_text(visit):
    page = visit("piecewise")
    assert page.locator("script, b").count() == 0
    labels = list(LABELS.values())
    assert page.locator("#diagram-plot text").all_text_contents() == labels
    assert set(labels) < set(page.locator("#stacked-plot text").all_text_contents())
    assert page.locator("#states-table thead th").all_inner_texts() == ["Time (years)", *labels]
    assert f"smoker[T.{CATEGORY}]" in page.locator("#coefficients-table").inner_text()


@pytest.mark.parametrize(
    ("name", "verdict"),
    [
        ("plain", "The fit converged"),
        ("piecewise", "The fit converged"),
        ("early", "The fit met its stopping rule, but is not certified."),
        ("stopped", "The fit did not converge."),
    ],
)
def test_the_verdict_and_the_warnings_are_shown(visit, fits, name, verdict):
    page = visit(name)
    assert page.locator("#verdict strong").inner_text() == verdict
    assert page.locator("#warnings + ul li").all_text_contents() == [
        *map(as_flags, fits[name].warnings)
    ]


def test_the_tables_hold_the_numbers_of_the_fit(visit, fits, visits):
    page = visit("bootstrap")
    assert "90% confidence intervals" in page.locator("#states-table").inner_text()
    row = page.locator("#states-table tbody tr").nth(1)
    table = fits["bootstrap"].state_probabilities([float(row.locator("th").inner_text())])
    assert row.locator("td").all_inner_texts() == [
        f"{r.estimate:.3f}\n{r.ci_lower:.3f} to {r.ci_upper:.3f}" for r in table.itertuples()
    ]
    after_healthy = visits["state"][visits.groupby("id")["state"].shift() == "healthy"]
    assert page.locator("#pairs-table tbody tr").first.locator("td").all_inner_texts() == [
        str((after_healthy == state).sum()) for state in LABELS
    ]
