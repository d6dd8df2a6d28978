import type { Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { MAX_APP_KEY, MAX_SLUG } from './fields.js';

type Wanted = Pick<Project, 'name' | 'env'> & Partial<Pick<Project, 'slug' | 'app_key'>>;

/** A slug or key that was given must be free. One that is derived from the name gets a number instead. */
export function chooseNames(wanted: Wanted, siblings: Project[]): Pick<Project, 'slug' | 'app_key'> {
  const keys = siblings.filter(({ env }) => env === wanted.env).map(({ app_key }) => app_key);
  if (wanted.app_key && keys.includes(wanted.app_key)) {
    throw alreadyExists(
      `A ${wanted.env} project has the app key "${wanted.app_key}"; choose another key or environment.`,
    );
  }
  if (wanted.slug) requireFreeSlug(wanted.slug, siblings);
  const words = wanted.name
    .normalize('NFKD')
    .replace(/\p{M}/gu, '')
    .toLowerCase()
    .match(/[a-z0-9]+/g) ?? ['project'];
  const keyWords = /^[a-z].{2}/.test(words.join('_')) ? words : ['app', ...words];
  return {
    slug: wanted.slug ?? firstFree(words, '-', MAX_SLUG, ['default', ...siblings.map(({ slug }) => slug)]),
    app_key: wanted.app_key ?? firstFree(keyWords, '_', MAX_APP_KEY, keys),
  };
}

export function requireFreeSlug(slug: string, siblings: Project[]): void {
  if (siblings.some((sibling) => sibling.slug === slug))
    throw alreadyExists(`A project has the slug "${slug}"; choose another.`);
}

function alreadyExists(message: string): ApiError {
  return new ApiError('conflict', message, { reason: 'project_already_exists' });
}

function firstFree(words: string[], separator: string, maxLength: number, taken: string[]): string {
  const unavailable = new Set(taken);
  for (let number = 1; ; number += 1) {
    const suffix = number === 1 ? '' : `${separator}${number}`;
    const candidate =
      words
        .join(separator)
        .slice(0, maxLength - suffix.length)
        .replace(/[-_]$/, '') + suffix;
    if (!unavailable.has(candidate)) return candidate;
  }
}
