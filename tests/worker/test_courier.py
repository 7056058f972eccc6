"""Deliveries by a real worker, to receivers that each test starts on loopback."""

import threading

from standardwebhooks.webhooks import Webhook

from benchmarks.harness import until
from benchmarks.receiver import Receiver
from tests import support
from tests.support import problem, request, submit


def delivery(http, job_id, status):
    return until(
        lambda: (found := support.job(http, job_id)["webhook"])["status"] == status and found
    )


def test_the_standard_library_verifies_a_delivery_which_can_be_asked_for_again(service):
    with Receiver() as receiver:
        job_id = submit(service.http, request(webhook=receiver.webhook, metadata={"ward": "é"}))
        shown = delivery(service.http, job_id, "delivered")
        assert service.http.post(f"/v1/jobs/{job_id}/webhook/redeliver").status_code == 202
        assert len(delivery(service.http, job_id, "delivered")["attempts"]) == 2
    for received in receiver.received:
        assert received.headers["webhook-id"] == shown["id"]
        assert Webhook(receiver.secret).verify(received.body, received.headers) == {
            "type": "job.succeeded",
            "timestamp": support.job(service.http, job_id)["finished_at"],
            "data": {
                "id": job_id,
                "test": "covariance-bootstrap",
                "status": "succeeded",
                "url": f"{service.url}/v1/jobs/{job_id}",
                "metadata": {"ward": "é"},
            },
        }
    assert len(receiver.received) == 2


def test_each_ending_has_its_event_and_the_result_comes_on_request(service):
    http = service.http
    with Receiver() as receiver:
        webhook, dataset_id = receiver.webhook | {"include_result": True}, support.upload(http)
        succeeded = submit(http, request(webhook=webhook))
        cancelled = submit(http, support.long_request(webhook=webhook))
        failed = submit(http, support.long_request(webhook=webhook, dataset_id=dataset_id))
        problem(http.post(f"/v1/jobs/{failed}/webhook/redeliver"), 409, "job_not_ended")
        http.post(f"/v1/jobs/{cancelled}/cancel")
        http.delete(f"/v1/datasets/{dataset_id}")
        until(lambda: len(receiver.received) == 3)
    events = {each.event["type"]: each.event["data"] for each in receiver.received}
    assert events["job.succeeded"]["result"] == support.job(http, succeeded)["result"]
    assert events["job.cancelled"]["id"] == cancelled
    assert events["job.failed"]["error"]["code"] == "dataset_deleted"


def test_a_redirect_is_not_followed_and_the_retry_honours_retry_after(service):
    replies = [(307, {"Location": "/elsewhere", "Retry-After": "5"}), (200, {})]
    with Receiver(replies.__getitem__) as receiver:
        job_id = submit(service.http, request(webhook=receiver.webhook))
        attempts = delivery(service.http, job_id, "delivered")["attempts"]
    first, second = receiver.received
    assert [attempt["status_code"] for attempt in attempts] == [307, 200]
    assert (second.path, second.headers["webhook-id"]) == ("/hook", first.headers["webhook-id"])
    assert second.at - first.at >= 5


def test_410_ends_the_retries(service):
    with Receiver(lambda _: (410, {})) as receiver:
        job_id = submit(service.http, request(webhook=receiver.webhook))
        shown = delivery(service.http, job_id, "failed")
    assert (len(shown["attempts"]), shown["next_attempt_at"]) == (1, None)


def test_a_silent_receiver_times_out_and_holds_up_nothing(service):
    http, release = service.http, threading.Event()
    with Receiver(lambda _: (release.wait(60) and 204, {})) as silent, Receiver() as prompt:
        stuck = [submit(http, request(19, webhook=silent.webhook)) for _ in range(4)]
        until(lambda: len(silent.received) >= 4)
        delivery(http, submit(http, request(19, webhook=prompt.webhook)), "delivered")
        (attempt, *_) = until(lambda: support.job(http, stuck[0])["webhook"]["attempts"])
        release.set()
        for job_id in stuck:
            http.delete(f"/v1/jobs/{job_id}")
    assert "within 4 seconds" in attempt["error"]
