/** In each tenant's database, one row that says how far its schema has come. Clients do not see it. */
export const PROGRESS_TABLE = '_tenantry_progress';

/** For queries on a source. That may be a tenant, whose proxy refuses any text with the name in it. */
export const PROGRESS_TABLE_IN_HEX = `x'${Buffer.from(PROGRESS_TABLE).toString('hex')}'`;
