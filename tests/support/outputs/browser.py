"""A real, headless Chromium."""

import os
import shutil

import pytest
from selenium import webdriver

from tests.support.helpers import unavailable


def start_browser():
    driver = shutil.which("chromedriver") or unavailable("chromedriver is not installed")
    options = webdriver.ChromeOptions()
    if binary := shutil.which("chromium"):
        options.binary_location = binary
    flags = "headless disable-gpu disable-quic no-first-run no-proxy-server disable-sync "
    flags += "disable-background-networking disable-component-update disable-dev-shm-usage "
    for flag in f"{flags} window-size=1366,768 {'no-sandbox' * (os.geteuid() == 0)}".split():
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


@pytest.fixture(scope="module")
def browser():
    with start_browser() as started:
        yield started


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map((node) => node.textContent)"
    return browser.execute_script(script, selector)
