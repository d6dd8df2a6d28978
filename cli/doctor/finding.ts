import { messageOf } from '../../shared/errors.js';

export interface Finding {
  check: string;
  status: 'ok' | 'warn' | 'fail' | 'skipped';
  detail: string;
}

/** A sentence alone is a pass. */
export type Verdict = string | Omit<Finding, 'check'>;

export const warn = (detail: string): Verdict => ({ status: 'warn', detail });
export const skip = (detail: string): Verdict => ({ status: 'skipped', detail });

/** A check fails by throwing. */
export async function attempt(check: string, work: () => Verdict | Promise<Verdict>): Promise<Finding> {
  try {
    const verdict = await work();
    return { check, ...(typeof verdict === 'string' ? { status: 'ok', detail: verdict } : verdict) };
  } catch (error) {
    return failure(check, error);
  }
}

export function failure(check: string, error: unknown): Finding {
  return { check, status: 'fail', detail: messageOf(error) };
}
