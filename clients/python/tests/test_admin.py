import asyncio
import pickle
from typing import assert_type

import pytest
from conftest import Relay

from tenantry import Admin, AsyncAdmin, Deployment, Tenant, TenantryError


def test_both_forms_have_the_same_methods() -> None:
    assert vars(Admin).keys() == vars(AsyncAdmin).keys()


def test_a_tenant_from_creation_to_deletion(admin: Admin) -> None:
    tenant = assert_type(admin.create_tenant("brief", "shop"), Tenant)
    assert tenant["databases"][0]["connection"]["database"] == "shop__brief"
    assert [one["tenant_id"] for one in admin.list_tenants(page_size=1)][:2] == ["acme", "brief"]
    admin.suspend_tenant("brief")
    assert [one["tenant_id"] for one in admin.list_tenants(status="suspended")] == ["brief"]
    admin.resume_tenant("brief")
    admin.wait_for_tenant("brief")
    admin.delete_tenant("brief")
    assert admin.get_tenant("brief")["status"] == "deleted"
    admin.restore_tenant("brief")
    assert admin.wait_for_tenant("brief")["status"] == "ready"
    admin.delete_tenant("brief", hard=True)
    for name in ("brief", "..", "acme/../acme", "acme?x"):
        with pytest.raises(TenantryError) as failure:
            admin.get_tenant(name)
        assert pickle.loads(pickle.dumps(failure.value)).code == "not_found"


def test_a_deployment_is_waited_for_and_raises_if_it_fails(admin: Admin) -> None:
    admin.query_tenant("acme", "shop", "INSERT INTO item VALUES ($1, NULL)", [7])
    admin.query_workspace("shop", "ALTER TABLE item ALTER note SET NOT NULL")
    with pytest.raises(ValueError, match="at least one"):
        admin.deploy("shop", tenant_ids=[])
    with pytest.raises(TenantryError, match="acme") as failure:
        admin.deploy("shop", expected_digest=admin.get_diff("shop")["digest"])
    assert failure.value.code == "job_failed"
    job_id = failure.value.body["job_id"]
    admin.query_tenant("acme", "shop", "DELETE FROM item")
    admin.retry_deployment(job_id)
    assert assert_type(admin.wait_for_deployment(job_id), Deployment)["completed_tenants"] == 1
    admin.query_workspace("shop", "ALTER TABLE item ALTER note DROP NOT NULL")
    assert admin.deploy("shop")["status"] == "completed"
    assert [job["version"] for job in admin.list_deployments(blueprint="shop", page_size=1)] == ["1.3", "1.2"]


def test_a_wait_can_be_given_up(admin: Admin) -> None:
    # Only the tenant has a row, so only there does this step take long.
    admin.query_tenant("acme", "shop", "INSERT INTO item VALUES (8, 'slow')")
    admin.request("POST", "/workspaces/shop/diff", {"statement": "UPDATE item SET note = pg_sleep(600)::text"})
    job_id = admin.deploy("shop", wait=False)["job_id"]
    with pytest.raises(TenantryError) as failure:
        admin.wait_for_deployment(job_id, timeout=0.1)
    assert failure.value.code == "timeout"
    admin.cancel_deployment(job_id)
    with pytest.raises(TenantryError, match="cancelled"):
        admin.wait_for_deployment(job_id)
    admin.query_tenant("acme", "shop", "DELETE FROM item")


def test_a_large_result_is_cut_or_exported(admin: Admin) -> None:
    sql = "SELECT generate_series(1, $1::bigint) AS g"
    assert admin.query_tenant("acme", "shop", sql, [12000]).truncated
    for count in (2, 12000):
        assert [row["g"] for row in admin.export_tenant("acme", "shop", sql, [count])] == list(range(1, count + 1))


def test_a_creation_whose_reply_is_lost_runs_once(admin: Admin, relay: Relay) -> None:
    relay.faults = [None, (503, 1)]
    with Admin(url=relay.url) as flaky:
        assert flaky.create_workspace("once", mode="control")["name"] == "once"
    (_, key), (refused, _), (last, _) = relay.seen
    assert key
    assert [seen for _, seen in relay.seen] == [key] * 3
    assert last - refused >= 1
    assert [workspace["name"] for workspace in admin.list_workspaces(page_size=1)] == ["once", "shop"]
    admin.delete_workspace("once")


def test_retries_end(relay: Relay) -> None:
    with Admin(url=relay.url, retries=1) as flaky:
        for faults, attempts in (([(429, 300)], 1), ([(429, 0)] * 3, 2)):
            relay.faults, relay.seen = [*faults], []
            with pytest.raises(TenantryError) as failure:
                flaky.get_workspace("shop")
            assert (failure.value.status, len(relay.seen)) == (429, attempts)


@pytest.mark.usefixtures("admin")
def test_the_async_form(relay: Relay) -> None:
    async def use() -> None:
        relay.faults = [None]
        async with AsyncAdmin(url=relay.url) as admin:
            assert (await admin.create_tenant("later", ["shop"], idempotency_key="k"))["status"] == "ready"
            assert [key for _, key in relay.seen] == ["k", "k"]
            assert [one["tenant_id"] async for one in admin.list_tenants(search="later", page_size=1)] == ["later"]
            assert (await admin.deploy("shop", tenant_ids=["later"]))["status"] == "completed"

    asyncio.run(use())
