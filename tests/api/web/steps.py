"""What a user does on the page."""

import re

from playwright.sync_api import expect

from tests import support


def drop(page, name, content):
    """Drop a file on the page, as a user does from a folder."""
    expect(page.locator("#drop")).to_be_visible()
    files = page.evaluate_handle(
        """([name, bytes]) => {
            const files = new DataTransfer();
            files.items.add(new File([new Uint8Array(bytes)], name));
            return files;
        }""",
        [name, list(content)],
    )
    page.dispatch_event("#drop", "drop", {"dataTransfer": files})


def drawn(page):
    """Wait until the page has the service's answers for the form as it stands."""
    expect(page.locator("#erase")).to_be_visible()
    expect(page.locator("#findings")).to_have_attribute("aria-busy", "false")


def load(page, service, table, name="trial.csv"):
    if page.url == "about:blank":
        page.goto(service.url)
    drop(page, name, table if isinstance(table, bytes) else table.to_csv(index=False).encode())
    drawn(page)


def control(page, label):
    return page.get_by_label(label, exact=True)


def says(page, words, place="#summary"):
    expect(page.locator(place)).to_contain_text(words)


def unfold(page):
    page.evaluate("document.querySelectorAll('details').forEach((fold) => (fold.open = true))")


def ask(page, question, **options):
    unfold(page)
    page.locator(f"[name=question][value={question}]").check()
    for name, value in options.items():
        page.locator(f"[name='options.{name}'], [name='metadata.{name}']").fill(value)


def sent(page, press=None):
    """Press Run, and return the request, or None if the page sends none. No job is made."""
    requests, address = [], re.compile(r"/v1/(jobs|screens|studies)$")

    def refuse(route):
        requests.append(route.request.post_data_json)
        problem = {"status": 422, "detail": "Seen.", "errors": [], "fixes": []}
        route.fulfill(status=422, json=problem, content_type="application/problem+json")

    page.route(address, refuse)
    (press or page.locator("#run").click)()
    expect(page.locator("#run:not([aria-disabled=true])")).to_be_visible()
    expect(page.locator("#run-problem")).to_be_visible()
    page.unroute(address)
    return requests[0] if requests else None


def assert_plain_words(root):
    """No message, label or hint holds JSON, a field's name in the API, or a validator's words."""
    texts = root.locator(".problem, .warnings, #summary, .hint, legend, .field > label")
    names = r"\b(columns|options)\.[a-z]|\b(n|p|time|max|subject|wanted|dropout|event)_[a-z]"
    for text in texts.all_text_contents():
        assert not re.search(rf'{{"|{names}|[a-z]="|null leaves|Input should', text), text


def run(page):
    page.locator("#run").click()
    return report_in(page)


def report_in(page):
    report = page.frame_locator("#report")
    expect(report.locator("#answer")).to_be_visible()
    # Once it has loaded, the frame gets its height, and the page scrolls and moves the focus.
    expect(page.locator("#report[height]")).to_be_visible()
    return report


def open_job(page, http):
    return support.job(http, page.url.partition("#")[2])
