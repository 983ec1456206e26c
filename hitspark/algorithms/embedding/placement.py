"""Fitting the model's rows in tasks, so that the ground truth never passes through the driver.

1. Each vertex range sends its landmarks' ground truth to the task that owns their component.
2. That task fits the landmarks, and sends them to each range that has a vertex of the component.
3. Each range fits its other vertices against those, and writes its part of the model.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hitspark.algorithms.embedding.fit import Anchors, CoordinateFitter
from hitspark.algorithms.embedding.format import write_vertices
from hitspark.algorithms.embedding.ground_truth_files import GroundTruthFiles
from hitspark.algorithms.embedding.landmarks import Landmarks
from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import require_shared_path
from hitspark.runners.protocol import Broadcast, ProgressCounter, Runner
from hitspark.store.blocks import Block
from hitspark.store.store import Store


class _AnchorRequest(NamedTuple):
    """A vertex range's message to the task that owns some of its components."""

    range_index: int
    components: np.ndarray  # the components whose anchors the range needs
    landmarks: np.ndarray  # the landmarks of those components that are in the range
    ground_truth: np.ndarray  # their concatenated rows, each with one entry per component landmark


@dataclass(frozen=True)
class VertexPlacement:
    """The three rounds of tasks that compute each vertex's row of the model."""

    store: Store
    fitter: CoordinateFitter
    landmarks: Broadcast[Landmarks]
    offsets: Broadcast[np.ndarray]
    ground_truth_files: GroundTruthFiles
    directory: Location
    random_seed: int
    progress_counter: ProgressCounter

    def run(self, runner: Runner) -> tuple[list[int], np.ndarray]:
        """Return each part's size in bytes, and the ground truth among the validation vertices."""
        range_count = len(self.ground_truth_files.vertex_ranges)
        requests = (
            runner.parallelize(range(range_count))
            .map_partitions(self._build_anchor_requests)
            .partition_by(range_count)
        )
        anchors = requests.map_partitions(self._fit_anchors).partition_by(range_count)
        try:
            part_sizes, columns, rows = zip(
                *anchors.map_partitions(self._fit_vertices).collect(), strict=True
            )
        finally:
            anchors.unpersist()
        return list(part_sizes), np.vstack(rows)[np.argsort(np.concatenate(columns))]

    def _get_landmark_counts(self, vertices: np.ndarray) -> np.ndarray:
        """Return the number of landmarks in the component of each of `vertices`."""
        landmarks = self.landmarks.value
        return landmarks.component_landmark_counts[landmarks.component[vertices]]

    def _build_anchor_requests(
        self, range_index: int, _: Iterator[int]
    ) -> Iterator[tuple[int, _AnchorRequest]]:
        """Round 1: yield (owner, request) for each task that owns a component in this range."""
        landmarks = self.landmarks.value
        vertex_range = self.ground_truth_files.vertex_ranges[range_index]
        owner_count = len(self.ground_truth_files.vertex_ranges)
        vertices = np.array(vertex_range)
        truth = self.ground_truth_files.read(vertex_range, landmarks.landmark_count)
        component = landmarks.component[vertices]
        for owner in np.unique(component % owner_count).tolist():
            is_owned = component % owner_count == owner
            owned_landmarks = vertices[is_owned & landmarks.is_landmark(vertices)]
            row_lengths = self._get_landmark_counts(owned_landmarks)
            is_used = np.arange(landmarks.landmark_count) < row_lengths[:, None]
            rows = truth[owned_landmarks - vertex_range.start][is_used]
            components = np.unique(component[is_owned])
            yield owner, _AnchorRequest(range_index, components, owned_landmarks, rows)

    def _fit_anchors(
        self, _: int, requests: Iterator[_AnchorRequest]
    ) -> Iterator[tuple[int, dict[int, Anchors]]]:
        """Round 2: fit the owned components' landmarks, and yield (range index, anchors)."""
        landmarks = self.landmarks.value
        request_list = list(requests)
        anchors = {}
        rows = defaultdict(list)
        for request in request_list:
            row_ends = np.cumsum(self._get_landmark_counts(request.landmarks))
            request_rows = np.split(request.ground_truth, row_ends)
            for vertex, row in zip(request.landmarks.tolist(), request_rows, strict=False):
                rows[landmarks.component[vertex]].append((landmarks.column[vertex], vertex, row))
        for component, entries in rows.items():
            _columns, vertices, truth = zip(*sorted(entries), strict=True)
            offsets = self.offsets.value[list(vertices)]
            anchors[component] = self.fitter.fit_anchors(np.array(truth), offsets, self.random_seed)
        for request in request_list:
            components = request.components.tolist()
            yield request.range_index, {index: anchors[index] for index in components}

    def _fit_vertices(
        self, range_index: int, responses: Iterator[dict[int, Anchors]]
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Round 3: fit one range's non-landmarks, and write its part of the model.

        Yields the part's size in bytes, and its validation vertices' columns and ground-truth rows.
        """
        anchors = {key: value for response in responses for key, value in response.items()}
        landmarks = self.landmarks.value
        vertex_range = self.ground_truth_files.vertex_ranges[range_index]
        fitter = self.fitter
        vertex_slice = slice(vertex_range.start, vertex_range.stop)
        component = landmarks.component[vertex_slice]
        column = landmarks.column[vertex_slice]
        columns = self.ground_truth_files.read(vertex_range, landmarks.column_count)
        truth = columns[:, : landmarks.landmark_count]
        validation_truth = columns[:, landmarks.validation_columns.start :]
        offsets = self.offsets.value[vertex_slice]
        rows = np.empty((len(vertex_range), fitter.dimension_count + 2))
        order = np.argsort(component, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(component[order])) + 1):
            component_anchors = anchors[component[members[0]]]
            is_landmark = landmarks.is_landmark(vertex_range.start + members)
            points = component_anchors.points.T[np.where(is_landmark, column[members], 0)]
            non_landmarks = members[~is_landmark]
            if len(non_landmarks):
                points[~is_landmark] = fitter.fit_non_landmarks(
                    truth[non_landmarks], offsets[non_landmarks], component_anchors
                )
            rows[members] = fitter.build_model_rows(
                points, offsets[members], component_anchors.scale
            )

        block = Block(self.store, int(self.store.find_blocks([vertex_range.start])[0]))
        require_shared_path(self.directory)
        ids = block.ids.slice(vertex_range.start - block.start, len(vertex_range))
        size = write_vertices(self.directory, range_index, ids, component, rows)
        self.progress_counter.add(len(vertex_range))
        is_validation = landmarks.is_validation_vertex[vertex_slice]
        yield size, column[is_validation], validation_truth[is_validation]
