import { TenantryError } from './api.js';
import { refresh } from './load.js';

/** When a save is refused because someone else was first, their values are loaded, to stand beside the refusal. */
export function reloadIfOvertaken(error: unknown): never {
  if (error instanceof TenantryError && error.reason === 'changed_since_review') refresh();
  throw error;
}
