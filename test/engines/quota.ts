import type { TenantryNode } from '../support/tenantry.js';

/** Marks a route as over its quota, until the function that it gives is called. The quota sweep would clear a bare mark. */
export async function markOverQuota(node: TenantryNode, routeName: string) {
  const mark = (over: boolean) => node.catalog('UPDATE routes SET over_quota = $1 WHERE name = $2', [over, routeName]);
  await node.catalog(`CREATE FUNCTION keep_mark() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
    CREATE TRIGGER keep_mark BEFORE UPDATE OF over_quota ON routes FOR EACH ROW WHEN (OLD.over_quota) EXECUTE FUNCTION keep_mark()`);
  await mark(true);
  return async () => {
    await node.catalog('DROP FUNCTION keep_mark CASCADE');
    await mark(false);
  };
}
