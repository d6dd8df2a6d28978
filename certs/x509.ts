import 'reflect-metadata';
import { createHash, createPrivateKey, KeyObject, randomBytes, webcrypto } from 'node:crypto';
import { isIP } from 'node:net';
import * as x509 from '@peculiar/x509';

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

export interface KeyPair {
  /** PEM text: the certificate, then any that vouch for it. */
  cert: string;
  key: string;
}

// P-256 is the cheapest signature that every PostgreSQL driver accepts, and the proxy signs once per connection.
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const DAY_MS = 86_400_000;
const AUTHORITY_DAYS = 30 * 365;
const SERVER_DAYS = 365;

export async function makeAuthority(): Promise<KeyPair> {
  const keys = await generateKeys();
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    ...validity(AUTHORITY_DAYS),
    // A name of its own, so that one trust store can hold the authorities of several installations.
    name: `CN=Tenantry CA ${randomBytes(4).toString('hex')}`,
    keys,
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
    ],
  });
  return toPem(certificate, keys);
}

export async function issueServerPair(authority: KeyPair, hosts: string[]): Promise<KeyPair> {
  const issuer = new x509.X509Certificate(authority.cert);
  const issuerKey = createPrivateKey(authority.key).export({ type: 'pkcs8', format: 'der' });
  const keys = await generateKeys();
  const certificate = await x509.X509CertificateGenerator.create({
    ...validity(SERVER_DAYS),
    // Some drivers compare only the common name, which holds at most 64 characters.
    subject: [{ CN: [hosts.find((host) => host.length <= 64) ?? 'Tenantry'] }],
    issuer: issuer.subject,
    publicKey: keys.publicKey,
    signingKey: await webcrypto.subtle.importKey('pkcs8', issuerKey, ALGORITHM, false, ['sign']),
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
      new x509.SubjectAlternativeNameExtension(hosts.map((value) => ({ type: isIP(value) ? 'ip' : 'dns', value }))),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
      await x509.AuthorityKeyIdentifierExtension.create(issuer.publicKey),
    ],
  });
  return toPem(certificate, keys);
}

/**
 * The `tls-server-end-point` data of RFC 5929, in base64, to which SCRAM-SHA-256-PLUS binds a login.
 * Undefined when the certificate's signature names no hash, as with Ed25519.
 */
export function endPointHash(certificatePem: string): string | undefined {
  const certificate = new x509.X509Certificate(certificatePem);
  const name: string | undefined = certificate.signatureAlgorithm.hash?.name;
  if (!name) return undefined;
  const hash = name === 'SHA-1' ? 'sha256' : name.replace('SHA-', 'sha');
  return createHash(hash).update(Buffer.from(certificate.rawData)).digest('base64');
}

function generateKeys(): Promise<webcrypto.CryptoKeyPair> {
  return webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
}

/** It starts a day early, for clients whose clocks are behind. */
function validity(days: number): { notBefore: Date; notAfter: Date } {
  return { notBefore: new Date(Date.now() - DAY_MS), notAfter: new Date(Date.now() + days * DAY_MS) };
}

function toPem(certificate: x509.X509Certificate, keys: webcrypto.CryptoKeyPair): KeyPair {
  const key = KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }).toString();
  return { cert: `${certificate.toString('pem')}\n`, key };
}
