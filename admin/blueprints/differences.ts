import type { StoredShape } from '../../shared/catalog/tables/blueprints.js';
import { EXCERPT_LENGTH, excerpt } from './phrases.js';

const CONTEXT_LENGTH = 40;

export interface Difference {
  label: string;
  expected: string | undefined;
  actual: string | undefined;
}

/** The parts whose texts differ. An engine may know that some of them mean the same. */
export function differingParts(expected: StoredShape, actual: StoredShape): Difference[] {
  return [...new Set([...Object.keys(expected.parts), ...Object.keys(actual.parts)])]
    .map((label) => ({ label, expected: expected.parts[label], actual: actual.parts[label] }))
    .filter((difference) => difference.expected !== difference.actual);
}

/** One phrase each, such as "index public.a is missing". What follows from a missing or extra table is left out. */
export function describeDifferences(differences: Difference[]): string[] {
  const whole = differences
    .filter(
      ({ label, expected, actual }) => /^(table|collection|view|sequence|column) /.test(label) && !(expected && actual),
    )
    .map(({ label }) => ({ label, name: label.slice(label.indexOf(' ') + 1) }));
  const follows = (label: string): boolean =>
    whole.some(
      (other) => other.label !== label && (label.endsWith(` ${other.name}`) || label.includes(` ${other.name}.`)),
    );
  return differences
    .filter(({ label }) => !follows(label))
    .map(({ label, expected, actual }) => {
      if (actual === undefined) return `${label} is missing`;
      if (expected === undefined) return `${label} is extra`;
      const [is, not] = fromFirstDifference(actual, expected);
      return `${label} is ${is}, not ${not}`;
    });
}

/** Quotes two texts. Long ones are quoted from a little ahead of where they part. */
function fromFirstDifference(...texts: [string, string]): string[] {
  const [a = '', b = ''] = texts.map((text) => text.replace(/\s+/g, ' ').trim());
  if (a === b) return texts.map((text, index) => `${excerpt(text)}${index > 0 ? ' (they differ in spacing)' : ''}`);
  let same = 0;
  while (a[same] === b[same]) same++;
  const start = same < EXCERPT_LENGTH - CONTEXT_LENGTH ? 0 : same - CONTEXT_LENGTH;
  return [a, b].map((text) => excerpt(start > 0 ? `…${text.slice(start).replace(/^\p{Surrogate}/u, '')}` : text));
}
