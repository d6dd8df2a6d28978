import { integer } from '../setting.js';

export const tenantSettings = {
  trashDays: integer(7, [1, 3650], 'Days after which a tenant in the trash is deleted for good'),
  movePatienceMs: integer(30_000, [1_000, 3_600_000], 'How long a move waits for open transactions before it gives up'),
};
