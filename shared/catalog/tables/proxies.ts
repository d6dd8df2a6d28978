import type { Generated } from 'kysely';

/** One row: the authority behind every node's generated certificate. */
interface CertificateAuthorityTable {
  certificate: string;
  sealed_key: string;
  created_at: Generated<Date>;
}

/** `proxy_nodes` is absent here: only `proxy/capacity/ledger.ts` uses it, on a connection of its own. */
export interface ProxyTables {
  certificate_authority: CertificateAuthorityTable;
}
