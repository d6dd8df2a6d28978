import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { createSecureContext } from 'node:tls';
import { CERTIFICATE, systemAuthorities, trustedAuthorities } from '../shared/authorities.js';
import { codeOf, messageOf, SetupError } from '../shared/errors.js';
import type { CertificateSource, Identity } from './x509.js';

/** The operator's own files. They are polled, because renewal tools swap links in ways that file watchers miss. */
export function providedCertificate(certPath: string | undefined, keyPath: string | undefined): CertificateSource {
  if (!certPath || !keyPath) {
    throw new SetupError('TENANTRY_TLS_CERT and TENANTRY_TLS_KEY go together; set both, or neither.');
  }
  let current: Identity | undefined;
  return {
    checkEveryMs: 500,
    async read() {
      const chain = (await readPem(certPath, 'TENANTRY_TLS_CERT')).match(CERTIFICATE) ?? [];
      const key = await readPem(keyPath, 'TENANTRY_TLS_KEY');
      const cert = `${chain.join('\n')}\n`;
      if (cert === current?.cert && key === current.key) return current;

      const leaf = attempt(() => new X509Certificate(cert), `${certPath} holds no PEM certificate`);
      const privateKey = attempt(() => createPrivateKey(key), `${keyPath} holds no unencrypted PEM private key`);
      if (!leaf.checkPrivateKey(privateKey)) {
        throw new SetupError(`The key in ${keyPath} does not belong to the first certificate in ${certPath}.`);
      }
      attempt(() => createSecureContext({ cert, key }), `The certificate in ${certPath} cannot be used for TLS`);
      current = { cert, key, ...attempt(() => authoritiesOf(chain), `${certPath} holds a damaged certificate`) };
      return current;
    },
  };
}

/** Clients trust a chain only if it ends in a root, which a server's file usually leaves out. */
function authoritiesOf(chain: string[]): Pick<Identity, 'ca' | 'missingRoot'> {
  const given = chain.map((pem) => new X509Certificate(pem));
  const isRoot = (certificate: X509Certificate): boolean => certificate.subject === certificate.issuer;
  const text = (certificates: X509Certificate[]): string => certificates.map(String).join('');
  const rest = given.length > 1 ? given.slice(1) : given;
  if (given.some(isRoot)) return { ca: text(rest) };
  const root = [...trustedAuthorities(), ...systemAuthorities()]
    .map((pem) => new X509Certificate(pem))
    .find((known) => isRoot(known) && given.some((one) => one.checkIssued(known) && one.verify(known.publicKey)));
  if (root) return { ca: text([...given.slice(1), root]) };
  const top = given.find(({ issuer }) => !given.some(({ subject }) => subject === issuer));
  return { ca: text(rest), missingRoot: top?.issuer.replaceAll('\n', ', ') };
}

async function readPem(path: string, setting: string): Promise<string> {
  try {
    return (await readFile(path, 'utf8')).trimStart();
  } catch (error) {
    throw new SetupError(`${setting} names ${path}, which cannot be read (${codeOf(error)}).`);
  }
}

function attempt<Result>(work: () => Result, problem: string): Result {
  try {
    return work();
  } catch (error) {
    throw new SetupError(`${problem} (${messageOf(error).split(':').at(-1)}).`);
  }
}
