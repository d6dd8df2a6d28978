/** Held by the one session that may change a database's schema. It spells "tenantry". */
export const SCHEMA_LOCK = '8387231245791425145';

/**
 * A proxy that has found that lock free, and the schema as it knew it, skips resets between clients for this long.
 * So the lock's holder waits as long before it changes anything.
 */
export const SCHEMA_TRUSTED_MS = 250;
