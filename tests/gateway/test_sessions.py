"""Signing in and out, and tokens that come and go while the gateway runs."""

from selenium.webdriver.common.by import By

from tests.support.deployment import eventually
from tests.support.engine import play, serial
from tests.support.http import gateway, publish_records
from tests.support.pages import Reader

ANN, BO = (name.ljust(20, "7") for name in ("ann", "bo"))
TOKENS = f"{ANN} read * Ann\n{BO} read *\n"


def served(deployment):
    publish_records(deployment, play(serial([1e-9])))
    (tokens := deployment.folder / "tokens").write_text(TOKENS)
    return gateway(deployment, "--tokens-file", tokens), tokens


def status_with(api, cookie, **headers):
    return api.call("GET", "/v1/streams", headers={"Cookie": cookie, **headers}).status


def test_signing_out_and_removing_the_token_each_end_a_session(deployment, browser):
    api, tokens = served(deployment)
    reader = Reader(browser, api.url).open(f"?token={ANN}")
    (cookie,) = browser.get_cookies()
    copied = f"{cookie['name']}={cookie['value']}"
    assert ANN not in copied and status_with(api, copied) == 200 and "Ann" in reader.text("#caller")
    browser.find_element(By.CSS_SELECTOR, "#caller button").click()
    reader.wait_for("h1", "Sign in")
    assert browser.get_cookies() == [] and status_with(api, copied) == 401

    reader.submit("main form", token=ANN)
    assert reader.text("h1") == "How the programme is doing"
    tokens.write_text(f"{BO} read *\n")
    eventually(lambda: reader.text("h1") == "Sign in")  # The open page finds out by itself.


def test_a_cookie_serves_one_address_on_any_gateway_behind_it(deployment):
    one, tokens = served(deployment)
    other = gateway(deployment, "--tokens-file", tokens)
    given = one.get("/", token=ANN).headers["Set-Cookie"]
    cookie = given.partition(";")[0]
    name, _, value = cookie.partition("=")
    others_name = other.get("/", token=ANN).headers["Set-Cookie"].partition("=")[0]
    assert "Secure" not in given and name != others_name
    assert status_with(other, cookie) == status_with(other, f"{others_name}={value}") == 401
    assert status_with(other, cookie, Host=f"127.0.0.1:{one.port}") == 200
    token_id, nonce, ends_at, signature = value.split(".")
    for forged in (f"{token_id}.{nonce}.{int(ends_at) + 1}.{signature}", token_id, f"{token_id}.é", ANN):
        assert status_with(one, f"{name}={forged}") == 401
    assert one.with_token(value).get("/v1/streams").status == 401


def test_the_file_is_followed_and_a_mistake_in_it_keeps_no_token_alive(deployment):
    api, tokens = served(deployment)

    def statuses():
        return [api.with_token(each).get("/v1/streams").status for each in (ANN, BO)]

    tokens.write_text(f"{BO} read *\n{ANN} reed *\n")
    assert statuses() == [401, 200] and "line 2" in api.running.log and ANN not in api.running.log
    tokens.unlink()
    assert statuses() == [401, 401]
    tokens.write_text(TOKENS)
    assert statuses() == [200, 200]
