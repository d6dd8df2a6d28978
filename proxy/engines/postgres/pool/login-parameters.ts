import type { ReportedParameters } from '../backend/reported-parameters.js';
import type { Settings } from '../state/settings.js';

const MAX_KNOWN = 32;
/** PostgreSQL reports such a name back as it was given. */
const PLAIN_APPLICATION_NAME = /^[\x20-\x7e]{0,63}$/;

/** What backends have reported under each set of start-up settings, so that most logins need no backend. */
export class LoginParameters {
  readonly #known = new Map<string, ReportedParameters>();

  remember(startup: Settings, parameters: ReportedParameters): void {
    if (this.#known.size >= MAX_KNOWN) this.#known.clear();
    this.#known.set(startup.meaningKey, parameters);
  }

  exact(startup: Settings): ReportedParameters | undefined {
    const name = startup.values.get('application_name') ?? '';
    if (!PLAIN_APPLICATION_NAME.test(name)) return undefined;
    return this.#known.get(startup.meaningKey)?.with('application_name', name);
  }

  /** For when no backend is free to ask. The first ReadyForQuery of a backend puts right what is wrong here. */
  approximate(startup: Settings): ReportedParameters | undefined {
    let parameters = this.#known.get('') ?? this.#known.values().next().value;
    for (const name of parameters?.values.keys() ?? []) {
      const value = startup.values.get(name.toLowerCase()) ?? (name === 'application_name' ? '' : undefined);
      if (value !== undefined) parameters = parameters?.with(name, value);
    }
    return parameters;
  }
}
