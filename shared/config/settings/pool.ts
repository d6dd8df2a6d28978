import { integer, toggle } from '../setting.js';

export const poolSettings = {
  maxBackends: integer(
    undefined,
    [1, 100_000],
    "The first server's budget of backends; by default from its max_connections",
  ),
  autoPrepare: toggle(true, "Prepare repeated unnamed statements on the client's behalf"),
  waitLimitMs: integer(15_000, [100, 3_600_000], 'How long a client waits for a backend before it gets 53300'),
  tempLimitMb: integer(
    2_048,
    [0, 1_000_000],
    "Temporary files of one client on a shared server, and half of one database's; 0 is no limit",
  ),
  idleInTransactionMs: integer(
    60_000,
    [0, 86_400_000],
    'How long a client may stay silent inside a transaction; 0 is no limit',
  ),
};
