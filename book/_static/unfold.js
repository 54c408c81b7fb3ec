// A link may lead into a fold, and not every browser opens it.
function unfoldTarget() {
  const target = document.getElementById(decodeURIComponent(location.hash.slice(1)));
  const folds = [];
  for (let fold = target?.closest("details"); fold; fold = fold.parentElement.closest("details")) {
    folds.push(fold);
  }
  if (!folds.length) return;
  [...folds, target.querySelector("details")].forEach((fold) => fold && (fold.open = true));
  target.scrollIntoView();
}
addEventListener("hashchange", unfoldTarget);
// Typesetting moves everything below a formula, so the target is found again afterwards.
addEventListener("load", () => Promise.resolve(window.MathJax?.startup?.promise).then(unfoldTarget));
