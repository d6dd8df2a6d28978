import { choice, integer, text } from '../setting.js';

export const listenerSettings = {
  workers: integer(1, [1, 64], 'Proxy processes'),
  statusPort: integer(undefined, [1, 65_535], 'Port for /health, /ready and /metrics, as a proxy-only node needs'),
  tlsCert: text(undefined, 'Your own certificate chain, a PEM file; it is reloaded when it changes'),
  tlsKey: text(undefined, 'The private key of that certificate, a PEM file'),
  proxyProtocol: choice(
    ['optional', 'required', 'off'],
    'optional',
    'Whether wire connections from trusted proxies begin with a PROXY header',
  ),
  loginTimeoutMs: integer(15_000, [100, 600_000], 'Time that a wire client has to log in'),
  maxPendingLogins: integer(5_000, [1, 1_000_000], 'Connections per process that have not logged in yet'),
  maxClients: integer(50_000, [1, 1_000_000], 'Clients per process, over all databases'),
  clientMemoryMb: integer(1_024, [16, 1_000_000], "Megabytes of clients' SQL and settings that one process holds"),
  failedLoginLimit: integer(10, [0, 1_000_000], 'Failed logins a minute before refusals slow down; 0 turns it off'),
  catalogGraceMs: integer(900_000, [0, 86_400_000], 'How long known credentials log in while the catalog is down'),
  drainTimeoutMs: integer(20_000, [0, 3_600_000], 'How long a stopping proxy waits for transactions to end'),
};
