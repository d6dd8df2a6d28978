export function quoteName(name: string): string {
  return `\`${name.replaceAll('`', '``')}\``;
}

/** For a session without NO_BACKSLASH_ESCAPES, as ours begin. */
export function quoteText(text: string): string {
  return `'${text.replace(/['\\]/g, '$&$&').replaceAll('\0', '\\0')}'`;
}
