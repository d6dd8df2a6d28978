import { parameterStatus } from '../wire/backend-messages.js';

/** Those in which an ASCII byte stands only for itself. */
export const SAFE_ENCODING = /^(utf-?8|unicode|sql_ascii|latin\d+|win\d{4}|iso[-_]8859[-_]\d+|euc_..)$/i;

/** The values that a server announces in ParameterStatus messages. Never changed, so sessions can share one. */
export class ReportedParameters {
  #key: string | undefined;
  #messages: Buffer | undefined;
  #oddLexing: boolean | undefined;

  constructor(readonly values: ReadonlyMap<string, string>) {}

  get key(): string {
    this.#key ??= [...this.values.values()].join('\0');
    return this.#key;
  }

  get messages(): Buffer {
    this.#messages ??= this.changesSince(NOTHING_REPORTED);
    return this.#messages;
  }

  /** Under these values the server may cut SQL into other tokens than the proxy does. */
  get oddLexing(): boolean {
    this.#oddLexing ??=
      this.values.get('standard_conforming_strings') === 'off' ||
      !SAFE_ENCODING.test(this.values.get('client_encoding') ?? '');
    return this.#oddLexing;
  }

  with(name: string, value: string): ReportedParameters {
    return this.values.get(name) === value ? this : new ReportedParameters(new Map(this.values).set(name, value));
  }

  /** The messages that bring a client up to date who was last told `known`. */
  changesSince(known: ReportedParameters): Buffer {
    const changed = [...this.values].filter(([name, value]) => known.values.get(name) !== value);
    return Buffer.concat(changed.map(([name, value]) => parameterStatus(name, value)));
  }
}

export const NOTHING_REPORTED = new ReportedParameters(new Map());
