/** The names that clients give. A name with `__` is always a tenant's. */
export const routeName = {
  workspace: (name: string): string => `${name}_workspace`,
  tenant: (blueprint: string, tenantId: string): string => `${blueprint}__${tenantId}`,
  branch: (name: string): string => `${name}_branch`,
};
