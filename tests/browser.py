"""Headless Chromium that can reach nothing but loopback."""

import os
import shutil
from pathlib import Path

import pytest
from selenium import webdriver

FLAGS = (
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync", "--no-proxy-server", "--window-size=1300,1000",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
)  # fmt: skip


def open_browser():
    options, driver = webdriver.ChromeOptions(), shutil.which("chromedriver")
    if not (driver and (binary := shutil.which("chromium") or shutil.which("chromium-browser"))):
        pytest.skip("chromium and chromedriver are not on PATH")
    options.binary_location = binary
    for flag in (*FLAGS, *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)):
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


def keep_screenshot(browser, name):
    if folder := os.environ.get("DLONG_TEST_KEEP"):
        browser.save_screenshot(Path(folder, f"{name}.png"))
