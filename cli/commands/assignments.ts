import { CommandError } from '../exit.js';

/** Reads `name=value` arguments whose values are numbers, true, false, null or JSON objects. The API would ignore a misspelt name. */
export function parseAssignments(assignments: string[], names: readonly string[]): Record<string, never> {
  const entries = assignments.map((assignment) => {
    const [name = '', value = ''] = assignment
      .toLowerCase()
      .split('=')
      .map((part) => part.trim());
    const field = name.replaceAll('-', '_');
    if (!names.includes(field)) throw new CommandError(`"${name}" is not one of ${names.join(', ')}.`);
    if (/^\d+(\.\d+)?$/.test(value)) return [field, Number(value)];
    if (['true', 'false', 'null'].includes(value)) return [field, JSON.parse(value)];
    if (!value.startsWith('{'))
      throw new CommandError(`"${assignment}" must read ${field}=<a number, true, false or null>.`);
    try {
      return [field, JSON.parse(assignment.slice(assignment.indexOf('{')))];
    } catch {
      throw new CommandError(`The value of ${field} is not JSON; put single quotes around the whole argument.`);
    }
  });
  return Object.fromEntries(entries);
}
