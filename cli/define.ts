import { type Command, InvalidArgumentError } from 'commander';
import type { CommonOptions, Session } from './session.js';

/** `<id> [name]` gives the type `[string, string | undefined]`. */
type Arguments<Usage> = Usage extends `${string} ${infer Rest}`
  ? [Argument<Rest extends `${infer First} ${string}` ? First : Rest>, ...Arguments<Rest>]
  : [];
type Argument<Word> = Word extends `${string}...${string}`
  ? string[]
  : Word extends `<${string}`
    ? string
    : string | undefined;

export interface Flag<Value> {
  flags: string;
  description: string;
  fallback?: Value;
  required?: boolean;
  parse?(text: string, previous: Value): Value;
}

export type Values<Flags> = { [Name in keyof Flags]: Flags[Name] extends Flag<infer Value> ? Value : never };

interface Verb<Usage, Flags> {
  about: string;
  /** Each without the leading `tenantry`. */
  examples: string[];
  flags?: Flags;
  run(session: Session, args: Arguments<Usage>, flags: Values<Flags>): Promise<unknown>;
}

/** A group of commands, such as `tenants`. It also answers to its singular. */
export function noun(parent: Command, name: string, about: string, singular = name.replace(/s$/, '')): Command {
  const command = parent.command(name).description(about);
  return singular === name ? command : command.alias(singular);
}

/** A command that talks to a running Tenantry. */
export function verb<const Usage extends string, Flags extends Record<string, Flag<unknown>>>(
  parent: Command,
  usage: Usage,
  { about, examples, flags, run }: Verb<Usage, Flags>,
): Command {
  const command = parent.command(usage).description(about);
  for (const flag of Object.values(flags ?? {})) {
    const option = command.createOption(flag.flags, flag.description).makeOptionMandatory(flag.required ?? false);
    if (flag.fallback !== undefined) option.default(flag.fallback);
    // A list that the user gives replaces the default one.
    if (flag.parse)
      option.argParser((given, previous) => flag.parse?.(given, previous === flag.fallback ? undefined : previous));
    command.addOption(option);
  }
  command.addHelpText('after', `\nExamples:\n${examples.map((example) => `  tenantry ${example}`).join('\n')}`);
  return command.action(async () => {
    const { Session } = await import('./session.js');
    const session = await Session.open(command.optsWithGlobals<CommonOptions>());
    await run(session, command.processedArgs as Arguments<Usage>, command.opts() as Values<Flags>);
  });
}

export const text = (flags: string, description: string): Flag<string | undefined> => ({ flags, description });

export const toggle = (flags: string, description: string): Flag<boolean | undefined> => ({ flags, description });

export const required = <Value>(flag: Flag<Value | undefined>): Flag<Value> =>
  ({ ...flag, required: true }) as Flag<Value>;

export const withDefault = <Value>(flag: Flag<Value | undefined>, fallback: NoInfer<Value>): Flag<Value> =>
  ({ ...flag, fallback }) as Flag<Value>;

export function number(flags: string, description: string): Flag<number | undefined> {
  const parse = (given: string): number => {
    if (!/^\s*\d+(\.\d+)?\s*$/.test(given)) throw new InvalidArgumentError('It must be a number.');
    return Number(given);
  };
  return { flags, description, parse };
}

export function choice<const Option extends string>(
  flags: string,
  description: string,
  options: Option[],
): Flag<Option | undefined> {
  const parse = (given: string): Option => {
    const chosen = options.find((option) => option === given.trim().toLowerCase());
    if (!chosen) throw new InvalidArgumentError(`It must be one of ${options.join(', ')}.`);
    return chosen;
  };
  return { flags, description: `${description}: ${options.join(', ')}`, parse };
}

/** May be repeated, or hold several values with commas between. */
export function list(flags: string, description: string): Flag<string[] | undefined> {
  const split = (given: string): string[] => given.split(',').flatMap((item) => item.trim() || []);
  return { flags, description, parse: (given, previous = []) => [...previous, ...split(given)] };
}

/** May be repeated; each value is taken whole. */
export function repeated(flags: string, description: string): Flag<string[] | undefined> {
  return { flags, description, parse: (given, previous = []) => [...previous, given] };
}

export const noWait: Flag<boolean | undefined> = toggle('--no-wait', 'Return at once, and let the job go on');
