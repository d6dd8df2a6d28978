/** A server's or a database's defaults are meant for applications. Our own sessions set their own limits. */

const TRANSACTION_TIMEOUT_SINCE = 17;

const ON_EVERY_VERSION = {
  statement_timeout: '0',
  lock_timeout: '0',
  idle_in_transaction_session_timeout: '0',
  idle_session_timeout: '0',
  default_transaction_read_only: 'off',
  default_transaction_isolation: 'read committed',
  array_nulls: 'on',
  standard_conforming_strings: 'on',
};

export type Settings = Record<string, string>;

/** Without the server's major version, only those that every server knows. */
export function ownSettings(major = 0): Settings {
  return major < TRANSACTION_TIMEOUT_SINCE ? ON_EVERY_VERSION : { ...ON_EVERY_VERSION, transaction_timeout: '0' };
}

/** What is left to set once a session has begun, and the server has told its version. */
export function lateSettingsSql(major: number): string | undefined {
  return major < TRANSACTION_TIMEOUT_SINCE ? undefined : 'SET transaction_timeout = 0';
}

/** As a connection's `options`, in which a later value overrides an earlier one. */
export function asOptions(settings: Settings): string {
  return Object.entries(settings)
    .map(([name, value]) => `-c ${name}=${value.replace(/[\s\\]/g, '\\$&')}`)
    .join(' ');
}
