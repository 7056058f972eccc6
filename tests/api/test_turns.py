import asyncio

from api.turns import FairLimiter


def order_of_entry(limiter, arrivals, cancelled=()):
    """Return the keys in the order in which they got a slot, and the most that were inside."""
    entered, inside, crowds = [], [], []

    async def work(key):
        async with limiter.slot(key):
            entered.append(key)
            inside.append(key)
            crowds.append("".join(inside))
            for _ in range(5):
                await asyncio.sleep(0)
            inside.remove(key)

    async def run():
        tasks = [asyncio.create_task(work(key)) for key in arrivals]
        await asyncio.sleep(0)
        for place in cancelled:
            tasks[place].cancel()
        await asyncio.wait_for(asyncio.gather(*tasks, return_exceptions=True), 5)

    asyncio.run(run())
    return "".join(entered), crowds


def test_keys_take_turns():
    assert order_of_entry(FairLimiter(1, each=1), "aaaabbc")[0] == "abcabaa"


def test_one_key_leaves_a_slot_for_the_others():
    entered, crowds = order_of_entry(FairLimiter(3, each=2), "aaaaaabc")
    assert entered.startswith("aabc")
    assert (max(map(len, crowds)), max(crowd.count("a") for crowd in crowds)) == (3, 2)


def test_a_cancelled_request_loses_no_slot():
    assert order_of_entry(FairLimiter(1, each=1), "abcd", cancelled=(0, 1))[0] == "acd"
