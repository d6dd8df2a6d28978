import { messageOf } from '../../shared/errors.js';
import { probe } from '../engines/index.js';
import { type Verdict, warn } from './finding.js';

const DAY_MS = 86_400_000;
const RENEW_WITHIN_DAYS = 14;

export async function checkWire(connectionString: string, ca: string): Promise<Verdict> {
  const url = new URL(connectionString);
  url.search = '';
  const { valid_to } = await probe(url, ca).catch((error: unknown) => {
    throw new Error(`${url.host}: ${messageOf(error)}`);
  });
  const days = Math.floor((Date.parse(valid_to) - Date.now()) / DAY_MS);
  const detail = `${url.host} answers a query; its certificate is good for ${days} days`;
  return days < RENEW_WITHIN_DAYS ? warn(`${detail}, so renew it`) : detail;
}
