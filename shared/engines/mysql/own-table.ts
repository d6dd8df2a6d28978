/** In each tenant's database, one row that says how far its schema has come. Clients do not see it. */
export const PROGRESS_TABLE = '_tenantry_progress';
