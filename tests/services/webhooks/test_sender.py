"""The guard, with a stand-in resolver and transport: nothing here opens a connection."""

import asyncio
from email.utils import formatdate
from ipaddress import ip_address
from time import time

import httpx
import pytest

from services.webhooks.guard import AllowList, ForbiddenTarget
from services.webhooks.schedule import DELAYS, next_step
from services.webhooks.sender import Reply, Sender

SECRET = "whsec_" + "A" * 32
PUBLIC = "93.184.216.34"
PRIVATE = [
    *["127.0.0.1", "10.1.2.3", "172.16.0.1", "192.168.1.1", "169.254.1.1", "100.64.0.1", "0.0.0.0"],
    *["224.0.0.1", "::1", "::", "fe80::1", "fd00::1", "::ffff:10.0.0.1", "64:ff9b::a00:1"],
    *["2002:a00:1::", "::10.0.0.1", "fec0::1"],
]


def send(url, answers, allow="", respond=lambda request: httpx.Response(204)):
    """Return the reply and the requests. Each look-up takes the next list of `answers`."""
    dialled, lookups = [], iter(answers)

    async def resolver(host):
        return [ip_address(address) for address in next(lookups)]

    def handler(request):
        dialled.append(request)
        return respond(request)

    sender = Sender(AllowList.parse(allow), 5, resolver, lambda: httpx.MockTransport(handler))
    return asyncio.run(sender.send(url, SECRET, "msg_1", b"{}")), dialled


@pytest.mark.parametrize("address", PRIVATE)
def test_a_name_with_a_private_address_is_not_dialled(address):
    reply, dialled = send("https://hooks.example/", [[address]])
    assert dialled == []
    assert "CURVECHECK_WEBHOOK_ALLOW" in reply.error


def test_the_address_that_was_checked_is_the_one_dialled():
    reply, (request,) = send("https://hooks.example:8443/a?b", [["10.0.0.1", PUBLIC], ["10.0.0.1"]])
    assert reply.status_code == 204
    assert request.url == f"https://{PUBLIC}:8443/a?b"
    assert request.headers["host"] == "hooks.example:8443"
    assert request.extensions["sni_hostname"] == "hooks.example"


@pytest.mark.parametrize(
    ("url", "address", "allow", "sent"),
    [
        ("http://hooks.example/", PUBLIC, "", False),
        ("http://hooks.example/", PUBLIC, "10.0.0.0/8", False),
        ("http://hooks.example/", "10.0.0.1", "10.0.0.0/8", True),
        ("http://HOOKS.example./", "10.0.0.1", "other.example, hooks.example", True),
        ("https://a.hooks.example/", "10.0.0.1", "hooks.example", False),
        ("https://hooks.example/", "192.168.0.1", "10.0.0.0/8", False),
        ("https://hooks.example/", "fd00::1", "fd00::/8", True),
    ],
)
def test_the_allow_list_opens_only_what_it_names(url, address, allow, sent):
    assert bool(send(url, [[address]], allow)[1]) == sent


@pytest.mark.parametrize(
    "url",
    [
        *["https://localhost/", "https://2130706433/", "https://0x7f.1/", "https://[::1]/"],
        *["https://user:pw@hooks.example/", "ftp://hooks.example/", "https://", "hooks.example"],
        *["https://hooks.example:99999/", "https://hooks.example/\n", "https://a b/"],
    ],
)
def test_what_can_be_told_from_the_url_is_refused_at_once(url):
    with pytest.raises(ForbiddenTarget):
        AllowList.parse("").check_url(url)


def test_the_next_address_is_tried_when_one_refuses():
    def respond(request):
        if request.url.host == "10.0.0.1":
            raise httpx.ConnectError("refused")
        return httpx.Response(200)

    reply, _ = send("http://h.example/", [["10.0.0.1", "10.0.0.2"]], "h.example", respond)
    assert reply.status_code == 200


def test_an_endless_reply_is_not_read():
    async def endless():
        raise AssertionError("the body was read")
        yield b""

    def respond(request):
        return httpx.Response(200, content=endless())

    assert send("https://hooks.example/", [[PUBLIC]], "", respond)[0].status_code == 200


def test_retry_after_may_be_a_date():
    def respond(request):
        return httpx.Response(503, headers={"Retry-After": formatdate(time() + 600, usegmt=True)})

    reply, _ = send("https://hooks.example/", [[PUBLIC]], "", respond)
    assert next_step(reply, 0) == ("pending", pytest.approx(600, abs=30))


def test_retries_start_within_ten_seconds_vary_and_go_on_for_a_day():
    rounds = [[next_step(Reply(500), k)[1] for k in range(len(DELAYS))] for _ in range(50)]
    assert all(delays[0] < 10 and sum(delays) > 86_400 for delays in rounds)
    assert len({delays[0] for delays in rounds}) > 1
    assert next_step(Reply(500), len(DELAYS)) == ("failed", 0)
