"""The pages as a person meets them."""

import html
import json
import os
import re
import shutil

from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.expected_conditions import staleness_of
from selenium.webdriver.support.wait import WebDriverWait
from selenium_axe_python import Axe

from tests.support.deployment import eventually

_FLAGS = (
    *("headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"),
    *("disable-background-networking", "disable-component-update"),
)


def page_of(api, stream):
    return api.get("/experiment", stream=stream, id="a").text


def words(page, section=None):
    part = re.search(rf'<(section|dl)[^>]*="{section}".*?</\1>', page, re.DOTALL)[0] if section else page
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", part)).split())


def chromium():
    options = webdriver.ChromeOptions()
    for flag in _FLAGS:
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def start_afresh(browser):
    """A new tab has none of the old one's size, colours, history or timers."""
    old_tabs = browser.window_handles
    browser.switch_to.new_window("tab")
    new_tab = browser.current_window_handle
    for tab in old_tabs:
        browser.switch_to.window(tab)
        browser.close()
    browser.switch_to.window(new_tab)
    browser.execute_cdp_cmd("Network.clearBrowserCookies", {})
    browser.get_log("browser")


class Reader:
    def __init__(self, browser, url):
        self.browser, self.url = browser, url

    def open(self, path=""):
        self.browser.get(f"{self.url}/{path}")
        return self

    def run(self, script, *arguments):
        return self.browser.execute_script(script, *arguments)

    def texts(self, selector):
        """In one step, since a page may replace its parts at any time."""
        return self.run("return [...document.querySelectorAll(arguments[0])].map(e => e.innerText.trim())", selector)

    def text(self, selector="main"):
        return "\n".join(self.texts(selector))

    def rows(self, selector):
        script = (
            "return [...document.querySelectorAll(arguments[0])].map(r => [...r.cells].map(c => c.innerText.trim()))"
        )
        return self.run(script, f"{selector} tbody tr")

    def wait_for(self, selector, phrase):
        eventually(lambda: phrase in self.text(selector), 60, what=lambda: self.text(selector))

    def _leave_by(self, element):
        page = self.browser.find_element(By.TAG_NAME, "html")
        element.send_keys(Keys.ENTER)
        WebDriverWait(self.browser, 30, poll_frequency=0.05).until(staleness_of(page))

    def follow(self, text, within="body"):
        """By keyboard."""
        self._leave_by(self.browser.find_element(By.CSS_SELECTOR, within).find_element(By.PARTIAL_LINK_TEXT, text))

    def submit(self, form, **fields):
        for name, value in fields.items():
            field = self.browser.find_element(By.CSS_SELECTOR, f"{form} [name={name}]")
            if field.tag_name == "input":
                field.clear()
            field.send_keys(value)
        self._leave_by(self.browser.find_element(By.CSS_SELECTOR, f"{form} input:not([type=hidden])"))

    def plots(self):
        """Each chart's datasets, as Chart.js drew them."""
        charts = "[...document.querySelectorAll('canvas')].map(Chart.getChart)"
        return self.run(f"return {charts}.map(chart => chart.data.datasets.map(set => [...set.data]))")

    def view(self, width, scheme):
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})

    def faults(self):
        """What axe calls serious or worse, and a page wider than its window."""
        axe = Axe(self.browser)
        axe.inject()
        found = axe.run(options=json.dumps({"resultTypes": ["violations"]}))["violations"]
        faults = [(each["id"], each["nodes"][0]["html"]) for each in found if each["impact"] in ("serious", "critical")]
        return faults + ["too wide"] * self.run("return document.documentElement.scrollWidth > innerWidth")

    def assert_nothing_ran_or_was_fetched(self):
        fetched = self.run("return performance.getEntriesByType('resource').map(entry => entry.name)")
        assert fetched and all(name.startswith(self.url) for name in fetched)
        assert self.run("return [window.hacked, document.querySelectorAll('img, main script').length]") == [None, 0]
        assert self.browser.get_log("browser") == []
