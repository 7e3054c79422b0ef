// A folded list may hold a failure, so all are open while the page is printed.

let foldedOnScreen = [];

function unfold() {
  foldedOnScreen.push(...document.querySelectorAll("details:not([open])"));
  for (const details of foldedOnScreen) details.open = true;
}

function foldAgain() {
  for (const details of foldedOnScreen) details.open = false;
  foldedOnScreen = [];
}
