"""The example blog, started as `make example` starts it, in headless Chromium."""

import os
import re
import shlex
import signal
import subprocess
import sys

import pytest
from selenium import webdriver
from selenium.common.exceptions import WebDriverException
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By

from harness import ROOT, spawn, wait_for


@pytest.fixture
def blog():
    """Its address, and the psql command that it suggests."""
    process = spawn([sys.executable, ROOT / "examples/blog/start.py", "--port", "0"], stdout=subprocess.PIPE, text=True,
                    env=os.environ | {"PYTHONPATH": str(ROOT / "test")})
    greeting = [process.stdout.readline() for _ in range(4)]
    yield re.search(r"http://[^/]+", greeting[0])[0], shlex.split(greeting[3])
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    for flag in ("headless=new", "no-sandbox", "disable-gpu", "disable-dev-shm-usage", "window-size=900,1000",
                 "no-proxy-server", "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
                 f"user-data-dir={tmp_path}/profile"):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(service=Service("/usr/bin/chromedriver"), options=options) as browser:
        yield browser


def test_the_blog(blog, browser, tmp_path):
    address, psql = blog

    def text(selector):
        return browser.find_element(By.CSS_SELECTOR, selector).text

    def load(page):
        browser.get(address + page)
        return text("#outcome")

    for page in ("/", "/archive/2024/2/", "/posts/30/"):
        assert load(page) == "Cache miss"
        wait_for(lambda: load(page) == "Cache hit", "a hit")

    subprocess.run([*psql, "-c", "SELECT cachematic.sync('60s')"], check=True, stdout=subprocess.DEVNULL)
    assert (load("/posts/30/"), text("h1")) == ("Cache miss", "Edited in psql")
    assert re.findall(r"^\w+", text("#calls"), re.MULTILINE) == ["miss", "hit", "hit"]
    browser.save_screenshot(str(tmp_path / "post.png"))
    assert load("/") == "Cache miss" and "Edited in psql" in text("main")
    browser.save_screenshot(str(tmp_path / "front.png"))

    load("/posts/30/")
    likes, count = int(re.search(r"\d+", text("#like"))[0]), int(text("#count").split()[0])
    browser.find_element(By.ID, "like").click()
    wait_for(lambda: text("#like") == f"Like ({likes + 1})", "the like", ignore=(WebDriverException,))
    browser.find_element(By.NAME, "text").send_keys("<b>Nice</b>\n")
    wait_for(lambda: "<b>Nice</b>" in text("#comments"), "the comment", ignore=(WebDriverException,))
    assert text("#count").startswith(f"{count + 1} ")
