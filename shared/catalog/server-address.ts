import type { ConnectionOptions } from 'node:tls';

/** `host` may be a socket directory. */
export interface Endpoint {
  host: string;
  port: number;
}

/** How to reach a database server. Holds no secret. */
export interface ServerAddress extends Endpoint {
  /** Of a cluster with several members, all that may become its primary, each as `host:port`. */
  hosts?: string[];
  /** Present if `host` and `port` follow the primary. A later primary's sorts after it. */
  term?: string;
  sslmode: 'disable' | 'require' | 'verify-ca' | 'verify-full';
  /** PEM text of the authority to trust instead of the system's. */
  ca?: string;
  /** What listens there is no database server, but a keeper of a process for each database. */
  keeper?: true;
}

/** A server, and a role and database to log in to. */
export interface ServerLogin {
  address: ServerAddress;
  user: string;
  password: string;
  database: string;
}

/** Each as `host:port`. */
export function listHosts(address: ServerAddress): string[] {
  return address.hosts ?? [`${address.host}:${address.port}`];
}

/** Node's TLS options with libpq's meaning of each `sslmode`. */
export function tlsOptions({ sslmode, ca }: ServerAddress): ConnectionOptions | false {
  if (sslmode === 'disable') return false;
  if (sslmode === 'verify-full') return { ca };
  if (sslmode === 'require' && !ca) return { rejectUnauthorized: false };
  return { ca, checkServerIdentity: () => undefined };
}
