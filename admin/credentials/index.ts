import { recordKeyUses, writeKeyUses } from '../auth/last-used.js';
import type { Subject } from '../subject.js';
import { createKey } from './create-key.js';
import { keyAccess, listKeys, revokeKey } from './keys.js';

export const credentials: Subject = {
  name: 'Keys',
  routes: [createKey, listKeys, keyAccess, revokeKey],
  sweeps: [recordKeyUses],
  async stop(services): Promise<void> {
    if (services.changes.connected) await writeKeyUses(services).catch(() => {});
  },
};
