import type { KeyPair } from './x509.js';

export interface Identity extends KeyPair {
  /** What a client must trust in order to verify `cert`. */
  ca: string;
  /** The name of the authority that `ca` lacks, without which no client can verify `cert`. */
  missingRoot?: string;
}

/** Where the server's certificate comes from. */
export interface CertificateSource {
  checkEveryMs: number;
  /** The certificate to serve now: the same object as last time, unless it has changed. */
  read(): Promise<Identity>;
}
