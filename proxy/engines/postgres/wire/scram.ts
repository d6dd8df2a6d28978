/** The server's side of SCRAM-SHA-256 (RFC 5802, RFC 7677), in the messages that PostgreSQL wraps it in. */
import { createHash, timingSafeEqual } from 'node:crypto';
import type { ScramVerifier } from '../../../../shared/secrets/scram.js';
import { hmac } from '../../../../shared/secrets/tokens.js';
import { authenticationSasl, authenticationSaslFinal } from './backend-messages.js';
import { malformed } from './startup.js';

const PLAIN = 'SCRAM-SHA-256';
const PLUS = 'SCRAM-SHA-256-PLUS';
const PASSWORD_MESSAGE = 0x70;
const MAX_SASL_BYTES = 2_048;

const CLIENT_FIRST = /^((n|y|p=tls-server-end-point),,)(n=[^,\0]*,r=([!-+\--~]+)(?:,[A-Za-z]=[^,\0]*)*)$/;
const CLIENT_FINAL = /^(c=([A-Za-z0-9+/=]+),r=([!-+\--~]+)(?:,[a-oq-zA-Z]=[^,\0]*)*),p=([A-Za-z0-9+/]{43}=)$/;

export interface ClientFirst {
  nonce: string;
  /** The message without its header, as it enters the signature. */
  bare: string;
  /** What the client's last message must repeat, in base64: the header, and with -PLUS the certificate's hash. */
  binding: string;
}

export interface Challenge extends ClientFirst {
  serverFirst: string;
}

export interface Proof {
  /** All that both sides sign. */
  transcript: string;
  clientProof: Buffer;
}

const OFFER_BOTH = authenticationSasl([PLUS, PLAIN]);
const OFFER_PLAIN = authenticationSasl([PLAIN]);

/** `endPoint` is the hash of the server's certificate, here and below. Without one, -PLUS is not on offer. */
export function offerMechanisms(endPoint: Buffer | undefined): Buffer {
  return endPoint ? OFFER_BOTH : OFFER_PLAIN;
}

/** The bytes that follow the five of a SASL response's type and length. */
export function saslBodyLength(header: Buffer): number {
  if (header[0] !== PASSWORD_MESSAGE) throw malformed(`expected SASL response, got message type ${header[0]}`);
  const length = header.readInt32BE(1);
  if (length < 4 || length > MAX_SASL_BYTES) throw malformed('invalid length of SASL response');
  return length - 4;
}

export function parseClientFirst(body: Buffer, endPoint: Buffer | undefined): ClientFirst {
  const nameEnd = body.indexOf(0);
  const textStart = nameEnd + 5;
  if (nameEnd < 0 || textStart > body.length || body.readInt32BE(nameEnd + 1) !== body.length - textStart) {
    throw malformed('malformed SASL initial response');
  }
  const mechanism = body.toString('latin1', 0, nameEnd);
  const boundTo = mechanism === PLUS ? endPoint : undefined;
  if (!boundTo && mechanism !== PLAIN) throw malformed('client selected an invalid SASL authentication mechanism');

  const [, header, flag, bare, nonce] = CLIENT_FIRST.exec(body.toString('utf8', textStart)) ?? [];
  if (!header || !bare || !nonce) throw malformed('malformed SCRAM message');
  // `y` says that the client could bind but saw no offer, so someone removed the offer on its way.
  const agreed = boundTo ? flag?.startsWith('p') : flag === 'n' || (flag === 'y' && !endPoint);
  if (!agreed) throw malformed('SCRAM channel binding negotiation error');
  const binding = Buffer.concat(boundTo ? [Buffer.from(header), boundTo] : [Buffer.from(header)]).toString('base64');
  return { nonce, bare, binding };
}

export function makeChallenge(first: ClientFirst, serverNonce: string, salt: Buffer, iterations: number): Challenge {
  const nonce = first.nonce + serverNonce;
  return { ...first, nonce, serverFirst: `r=${nonce},s=${salt.toString('base64')},i=${iterations}` };
}

export function parseClientFinal(body: Buffer, challenge: Challenge): Proof {
  const [, withoutProof, binding, nonce, proof] = CLIENT_FINAL.exec(body.toString()) ?? [];
  if (!proof) throw malformed('malformed SCRAM message');
  if (binding !== challenge.binding) throw malformed('SCRAM channel binding check failed');
  if (nonce !== challenge.nonce) throw malformed('invalid SCRAM response: the nonce does not match');
  return {
    transcript: `${challenge.bare},${challenge.serverFirst},${withoutProof}`,
    clientProof: Buffer.from(proof, 'base64'),
  };
}

/** Whether the client knew the password behind `verifier`. */
export function proves({ transcript, clientProof }: Proof, verifier: ScramVerifier): boolean {
  const clientKey = hmac(verifier.storedKey, transcript).map((byte, index) => byte ^ (clientProof[index] ?? 0));
  return timingSafeEqual(createHash('sha256').update(clientKey).digest(), verifier.storedKey);
}

export function saslFinal(proof: Proof, verifier: ScramVerifier): Buffer {
  return authenticationSaslFinal(`v=${hmac(verifier.serverKey, proof.transcript).toString('base64')}`);
}
