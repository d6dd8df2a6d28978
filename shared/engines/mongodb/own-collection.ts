/** Collections whose names begin so are Tenantry's own. Clients neither see nor reach them. */
export const OWN_PREFIX = '_tenantry';
