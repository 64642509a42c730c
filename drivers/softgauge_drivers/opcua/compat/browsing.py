"""The view services: asyncua finds the references, and we check the request and page the answer."""

from asyncua import ua
from asyncua.server.address_space import AddressSpace, ViewService

from softgauge_drivers.opcua.compat.continuation import MOST_CONTINUATION_POINTS, ContinuationPoints
from softgauge_drivers.opcua.compat.requests import operations, refusal

BrowsePoints = ContinuationPoints[tuple[list[ua.ReferenceDescription], int]]
"""Each holds the references still to be sent, and the size of a page."""


class Browser:
    def __init__(self, space: AddressSpace) -> None:
        self._space = space
        self._view = ViewService(space)

    def browse(self, asked: ua.BrowseParameters, points: BrowsePoints) -> list[ua.BrowseResult]:
        if not asked.View.ViewId.is_null():
            raise refusal("BadViewIdUnknown")
        results = []
        free_points = MOST_CONTINUATION_POINTS  # more would push out those of this very request
        for description in operations(asked.NodesToBrowse):
            if status := self._mistake_in(description):
                results.append(_failed(status))
                continue
            references = self._view._browse(description).References
            page_size = asked.RequestedMaxReferencesPerNode or len(references)
            free_points -= len(references) > page_size
            if len(references) > page_size and free_points < 0:
                results.append(_failed("BadNoContinuationPoints"))
            else:
                results.append(_page(references, page_size, points))
        return results

    def browse_next(self, asked: ua.BrowseNextParameters, points: BrowsePoints) -> list[ua.BrowseResult]:
        results = []
        for remainder in [points.take(point) for point in operations(asked.ContinuationPoints)]:
            if remainder is None:
                results.append(_failed("BadContinuationPointInvalid"))
            else:
                results.append(
                    ua.BrowseResult() if asked.ReleaseContinuationPoints else _page(*remainder, points)
                )
        return results

    def translate(self, path: ua.BrowsePath) -> ua.BrowsePathResult:
        if path.StartingNode not in self._space:
            status = "BadNodeIdUnknown"
        elif not path.RelativePath.Elements:
            status = "BadNothingToDo"
        elif not all(element.TargetName.Name for element in path.RelativePath.Elements):
            status = "BadBrowseNameInvalid"
        else:
            return self._view._translate_browsepath_to_nodeid(path)
        return ua.BrowsePathResult(StatusCode=ua.StatusCode(status))

    def _mistake_in(self, description: ua.BrowseDescription) -> str | None:
        if description.NodeId not in self._space:
            return "BadNodeIdUnknown"
        if description.BrowseDirection == ua.BrowseDirection.Invalid:
            return "BadBrowseDirectionInvalid"
        if not description.ReferenceTypeId.is_null():
            node_class = self._space.read_attribute_value(
                description.ReferenceTypeId, ua.AttributeIds.NodeClass
            )
            if node_class.Value.Value != ua.NodeClass.ReferenceType:
                return "BadReferenceTypeIdInvalid"
        return None


def _page(references: list[ua.ReferenceDescription], size: int, points: BrowsePoints) -> ua.BrowseResult:
    point = points.add((references[size:], size)) if len(references) > size else None
    return ua.BrowseResult(ContinuationPoint=point, References=references[:size])


def _failed(status: str) -> ua.BrowseResult:
    return ua.BrowseResult(StatusCode=ua.StatusCode(status))
